//! Storage for a bundle, with room on both sides of it.

use std::borrow::Cow;
use std::fmt;
use std::ops::{Deref, DerefMut, Range};
use std::sync::OnceLock;

use super::{Bundle, BundleError, Layout};

/// Free bytes before a bundle: enough for several security blocks.
pub(crate) const HEADROOM: usize = 384;
/// Free bytes after a bundle: enough for an authentication tag and a CRC.
pub(crate) const TAILROOM: usize = 32;

/// The bytes of one bundle. It dereferences to them.
///
/// A buffer keeps free room around the bundle, so that blocks come and go without the payload
/// moving. One made from a slice has that room. One made from a `Vec` takes it over as it is, and
/// moves the payload once if the bundle grows.
#[derive(Default)]
pub struct Buffer {
    storage: Vec<u8>,
    start: usize,
    end: usize,
    /// What the content was found to be, until it changes.
    layout: OnceLock<Box<Layout>>,
    /// This crate has made the content, from blocks whose CRCs it has checked or computed.
    has_right_crcs: bool,
}

/// Most copies are never read, so one is parsed again when it is.
impl Clone for Buffer {
    fn clone(&self) -> Self {
        Self {
            storage: self.storage.clone(),
            layout: OnceLock::new(),
            has_right_crcs: self.has_right_crcs || self.layout.get().is_some(),
            ..*self
        }
    }
}

impl Buffer {
    /// Like [`Bundle::parse`], but reads the bytes and checks their CRCs only once until they change.
    #[doc(hidden)]
    #[inline]
    pub fn parse(&self) -> Result<Bundle<'_>, BundleError> {
        Ok(Bundle {
            bytes: self,
            layout: Cow::Borrowed(self.layout()?),
        })
    }

    #[inline]
    pub(crate) fn layout(&self) -> Result<&Layout, BundleError> {
        self.layout.get().map_or_else(|| self.read(), |it| Ok(it))
    }

    fn read(&self) -> Result<&Layout, BundleError> {
        let layout = Box::new(Layout::read(self, !self.has_right_crcs)?);
        Ok(self.layout.get_or_init(|| layout))
    }

    #[inline]
    fn will_change(&mut self) {
        self.layout.take();
        self.has_right_crcs = false;
    }

    /// Spares the next parse the CRCs, each of which has just been checked or computed.
    #[inline]
    pub(crate) fn vouch_for_crcs(&mut self) {
        self.has_right_crcs = true;
    }

    /// Replaces the content with a copy of `bytes`, reusing the storage.
    pub fn fill_from(&mut self, bytes: &[u8]) {
        self.fill_from_parts(&[bytes]);
    }

    pub(crate) fn fill_from_parts(&mut self, parts: &[&[u8]]) {
        self.will_change();
        let len: usize = parts.iter().map(|part| part.len()).sum();
        self.storage.truncate(HEADROOM);
        self.storage
            .reserve_exact(HEADROOM + len + TAILROOM - self.storage.len());
        self.storage.resize(HEADROOM, 0);
        parts
            .iter()
            .for_each(|part| self.storage.extend_from_slice(part));
        self.storage.extend_from_slice(&[0; TAILROOM]);
        (self.start, self.end) = (HEADROOM, HEADROOM + len);
    }

    /// The bundle as a `Vec`. This moves the bytes: borrow them where that will do.
    pub fn into_vec(mut self) -> Vec<u8> {
        self.storage.truncate(self.end);
        self.storage.drain(..self.start);
        self.storage
    }

    /// Makes `content` of `storage` the content, and leaves the old storage in its place.
    pub(crate) fn exchange(&mut self, storage: &mut Vec<u8>, content: Range<usize>) {
        self.will_change();
        std::mem::swap(&mut self.storage, storage);
        (self.start, self.end) = (content.start, content.end);
    }

    /// Keeps the part `kept` of the content where it lies, and puts `head` and `tail` around it.
    pub(crate) fn reframe(&mut self, kept: Range<usize>, head: &[u8], tail: &[u8]) {
        self.will_change();
        let kept = self.start + kept.start..self.start + kept.end;
        let end = kept.end + tail.len();
        if kept.start < head.len() || end > self.storage.capacity() {
            let old = std::mem::take(&mut self.storage);
            return self.fill_from_parts(&[head, &old[kept], tail]);
        }
        if end > self.storage.len() {
            self.storage.resize(end, 0);
        }
        (self.start, self.end) = (kept.start - head.len(), end);
        self.storage[self.start..kept.start].copy_from_slice(head);
        self.storage[kept.end..end].copy_from_slice(tail);
    }
}

impl From<&[u8]> for Buffer {
    fn from(bytes: &[u8]) -> Self {
        let mut buffer = Self::default();
        buffer.fill_from(bytes);
        buffer
    }
}

impl From<Vec<u8>> for Buffer {
    fn from(storage: Vec<u8>) -> Self {
        Self {
            start: 0,
            end: storage.len(),
            storage,
            ..Self::default()
        }
    }
}

impl Deref for Buffer {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        &self.storage[self.start..self.end]
    }
}

impl DerefMut for Buffer {
    #[inline]
    fn deref_mut(&mut self) -> &mut [u8] {
        self.will_change();
        &mut self.storage[self.start..self.end]
    }
}

impl AsRef<[u8]> for Buffer {
    fn as_ref(&self) -> &[u8] {
        self
    }
}

impl PartialEq for Buffer {
    fn eq(&self, other: &Self) -> bool {
        **self == **other
    }
}

impl Eq for Buffer {}

/// Shows only the length, since the content may be plaintext.
impl fmt::Debug for Buffer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Buffer({} bytes)", self.len())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{BundleBuilder, DtnTime, Eid, Timestamp};

    #[test]
    fn every_change_has_the_bytes_parsed_again() {
        let changes: [fn(&mut Buffer); 4] = [
            |buffer| buffer[0] = 0,
            |buffer| buffer.fill_from(b"other"),
            |buffer| buffer.exchange(&mut vec![0; 8], 0..8),
            |buffer| buffer.reframe(1..8, b"", b""),
        ];
        for change in changes {
            let [from, to] = [1, 2].map(|node| Eid::ipn(0, node, 1));
            let mut buffer =
                BundleBuilder::new(from, to, Timestamp::new(DtnTime(1), 0)).build(b"text");
            assert_eq!(buffer.parse().unwrap().payload(), b"text");
            change(&mut buffer);
            assert!(buffer.parse().is_err());
        }
    }

    #[test]
    fn a_change_to_a_bundle_that_this_crate_has_made_has_its_crcs_checked_again() {
        let [from, to] = [1, 2].map(|node| Eid::ipn(0, node, 1));
        let built = BundleBuilder::new(from, to, Timestamp::new(DtnTime(1), 0)).build(b"text");
        let at = built.parse().unwrap().payload_block().data_range().start;
        for mut buffer in [built.clone(), built] {
            buffer[at] ^= 1;
            assert!(buffer.clone().parse().unwrap_err().is_crc());
            assert!(buffer.parse().unwrap_err().is_crc());
        }
    }
}
