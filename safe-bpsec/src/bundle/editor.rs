//! Editing a bundle's blocks without moving its payload.
//!
//! Edits gather beside the bundle, and reach it only in [`Editor::commit`]: so an editor that is
//! dropped leaves the bundle as it was. The one exception is [`Editor::encrypt`] on the payload.

use std::cell::RefCell;

use bp_safe_crypto::Tag;

use super::buffer::{HEADROOM, TAILROOM};
use super::{BEGIN, Buffer, Crc, END, Header, Layout, Span, block_type, canonical};

/// The most bytes that a thread keeps in each scratch vector between two bundles.
const MAX_KEPT: usize = 2 << 20;

/// Working memory that a thread reuses, so that a bundle costs no allocation.
#[derive(Default)]
pub(crate) struct Scratch {
    pub(crate) store: Store,
    /// The input of a cipher or MAC, besides the target's data.
    pub(crate) input: Vec<u8>,
    /// A security block being written; in the end, all that comes before the payload.
    pub(crate) output: Vec<u8>,
}

/// Holds an editor's blocks, and the data that it has changed.
#[derive(Default)]
pub(crate) struct Store {
    slots: Vec<Slot>,
    arena: Vec<u8>,
    /// Takes a decrypted payload, and then changes places with the buffer's storage. A failed
    /// decryption thus costs no ciphertext, and a successful one no copy.
    spare: Vec<u8>,
}

impl Scratch {
    /// Lends this thread's scratch memory.
    #[inline]
    pub(crate) fn with<T>(work: impl FnOnce(&mut Self) -> T) -> T {
        thread_local!(static SCRATCH: RefCell<Scratch> = RefCell::default());
        SCRATCH.with_borrow_mut(|scratch| {
            let result = work(scratch);
            let Store { arena, spare, .. } = &mut scratch.store;
            for vector in [arena, spare, &mut scratch.input, &mut scratch.output] {
                if vector.capacity() > MAX_KEPT {
                    *vector = Vec::new();
                }
            }
            result
        })
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Place {
    Original,
    Arena,
    Spare,
}

/// A canonical block in an editor.
#[derive(Clone, Copy)]
pub(crate) struct Slot {
    pub(crate) header: Header,
    crc: Crc,
    place: Place,
    data: Span,
    /// The block's received bytes, while they still stand.
    encoded: Option<Span>,
}

/// The blocks of a bundle that is being changed. Methods take the bundle's bytes as `bundle`.
pub(crate) struct Editor<'s> {
    primary: Span,
    /// Where in the arena the primary block's canonical form is, if it was received in another.
    canonical_primary: Option<Span>,
    /// Follows the payload's data.
    payload_tag: Option<Tag>,
    store: &'s mut Store,
}

impl<'s> Editor<'s> {
    #[inline]
    pub(crate) fn new(bundle: &[u8], layout: &Layout, store: &'s mut Store) -> Self {
        store.arena.clear();
        let primary = &bundle[layout.primary_span.range()];
        let canonical_primary = (!canonical::is_canonical(&layout.primary, primary)).then(|| {
            canonical::encode(&mut store.arena, primary);
            layout.primary.crc.fill(&mut store.arena);
            Span::new(0, store.arena.len())
        });
        let slots = layout.blocks.iter().map(|entry| Slot {
            header: entry.header,
            crc: entry.crc,
            place: Place::Original,
            data: entry.data,
            encoded: Some(entry.encoded),
        });
        store.slots.clear();
        store.slots.extend(slots);
        Self {
            primary: layout.primary_span,
            canonical_primary,
            payload_tag: None,
            store,
        }
    }

    /// The canonical form of the primary block (RFC 9172 section 4).
    #[inline]
    pub(crate) fn primary<'a>(&'a self, bundle: &'a [u8]) -> &'a [u8] {
        match self.canonical_primary {
            None => &bundle[self.primary.range()],
            Some(span) => &self.store.arena[span.range()],
        }
    }

    /// In wire order, which ends with the payload.
    #[inline]
    pub(crate) fn slots(&self) -> &[Slot] {
        &self.store.slots
    }

    #[inline]
    pub(crate) fn slot(&self, number: u64) -> Option<&Slot> {
        self.slots()
            .iter()
            .find(|slot| slot.header.number == number)
    }

    #[inline]
    fn position(&self, number: u64) -> Option<usize> {
        (self.slots().iter()).position(|slot| slot.header.number == number)
    }

    #[inline]
    pub(crate) fn of_type(&self, block_type: u64) -> impl Iterator<Item = &Slot> {
        self.slots()
            .iter()
            .filter(move |slot| slot.header.block_type == block_type)
    }

    #[inline]
    pub(crate) fn has_type(&self, block_type: u64) -> bool {
        self.of_type(block_type).next().is_some()
    }

    #[inline]
    pub(crate) fn data<'a>(&'a self, bundle: &'a [u8], slot: &Slot) -> &'a [u8] {
        let place = match slot.place {
            Place::Original => bundle,
            Place::Arena => &self.store.arena,
            Place::Spare => &self.store.spare,
        };
        &place[slot.data.range()]
    }

    /// What a security operation on the block `number` protects. Empty if there is no such block.
    #[inline]
    pub(crate) fn target_data<'a>(&'a self, bundle: &'a [u8], number: u64) -> &'a [u8] {
        match number {
            0 => self.primary(bundle),
            _ => self
                .slot(number)
                .map_or(&[], |slot| self.data(bundle, slot)),
        }
    }

    /// The lowest number that an extension block can take.
    #[inline]
    pub(crate) fn free_number(&self) -> u64 {
        let mut number = 2;
        while self.slot(number).is_some() {
            number += 1;
        }
        number
    }

    /// Adds a block without a CRC, right after the primary block.
    #[inline]
    pub(crate) fn insert(&mut self, header: Header, data: &[u8]) {
        let data = self.store.push(data);
        self.store.slots.insert(
            0,
            Slot {
                header,
                crc: Crc::None,
                place: Place::Arena,
                data,
                encoded: None,
            },
        );
    }

    /// Removes an extension block.
    #[inline]
    pub(crate) fn remove(&mut self, number: u64) {
        if let Some(at) = self.position(number) {
            self.store.slots.remove(at);
        }
    }

    /// Gives an extension block other data.
    pub(crate) fn replace(&mut self, number: u64, data: &[u8]) {
        let data = self.store.push(data);
        self.relocate(number, Place::Arena, data);
    }

    #[inline]
    pub(crate) fn set_crc(&mut self, number: u64, change: impl FnOnce(Crc) -> Crc) {
        if let Some(at) = self.position(number) {
            let slot = &mut self.store.slots[at];
            let crc = change(slot.crc);
            if crc != slot.crc {
                (slot.crc, slot.encoded) = (crc, None);
            }
        }
    }

    #[inline]
    fn relocate(&mut self, number: u64, place: Place, data: Span) {
        if let Some(at) = self.position(number) {
            let slot = &mut self.store.slots[at];
            (slot.place, slot.data, slot.encoded) = (place, data, None);
        }
    }

    /// Has `seal` encrypt a block's data in place, and appends its tag to the data if `attach`.
    ///
    /// The payload is encrypted in `bundle` itself, so it must come last, when nothing can fail.
    #[inline]
    pub(crate) fn encrypt(
        &mut self,
        bundle: &mut [u8],
        slot: Slot,
        attach: bool,
        seal: impl FnOnce(&mut [u8]) -> Option<Tag>,
    ) -> Option<Tag> {
        if slot.header.block_type == block_type::PAYLOAD {
            let tag = seal(&mut bundle[slot.data.range()])?;
            self.relocate(slot.header.number, Place::Original, slot.data);
            self.payload_tag = attach.then_some(tag);
            return Some(tag);
        }
        let arena = &mut self.store.arena;
        let start = arena.len();
        match slot.place {
            Place::Original => arena.extend_from_slice(&bundle[slot.data.range()]),
            _ => arena.extend_from_within(slot.data.range()),
        }
        let tag = seal(&mut arena[start..])?;
        if attach {
            arena.extend_from_slice(tag.as_ref());
        }
        let data = Span::new(start, arena.len());
        self.relocate(slot.header.number, Place::Arena, data);
        Some(tag)
    }

    /// Lends `open` room for `len` bytes of plaintext, which become the block's data if it succeeds.
    #[inline]
    pub(crate) fn decrypt(
        &mut self,
        slot: &Slot,
        len: usize,
        open: impl FnOnce(&mut [u8]) -> bool,
    ) -> bool {
        let Store { arena, spare, .. } = &mut *self.store;
        let (place, storage, start) = if slot.header.block_type == block_type::PAYLOAD {
            let start = HEADROOM + slot.data.range().start;
            fit(spare, start + len + TAILROOM);
            (Place::Spare, spare, start)
        } else {
            let start = arena.len();
            arena.resize(start + len, 0);
            (Place::Arena, arena, start)
        };
        let opened = open(&mut storage[start..start + len]);
        if opened {
            self.relocate(slot.header.number, place, Span::new(start, start + len));
        } else if place == Place::Arena {
            storage.truncate(start);
        }
        opened
    }

    /// Writes the edits to `buffer`. Blocks that were not edited keep their bytes.
    #[inline]
    pub(crate) fn commit(&mut self, buffer: &mut Buffer, frame: &mut Vec<u8>) {
        let Some((&payload, extensions)) = self.store.slots.split_last() else {
            return;
        };
        frame.clear();
        frame.push(BEGIN);
        frame.extend_from_slice(&buffer[self.primary.range()]);
        for slot in extensions {
            match slot.encoded {
                Some(encoded) => frame.extend_from_slice(&buffer[encoded.range()]),
                None => slot
                    .header
                    .write_block(frame, slot.crc, self.data(buffer, slot)),
            }
        }
        if let Some(encoded) = payload.encoded {
            buffer.reframe(encoded.range(), frame, &[END]);
            return buffer.vouch_for_crcs();
        }

        let start = frame.len();
        let tag = self.payload_tag.as_ref().map_or(&[][..], Tag::as_ref);
        let mut data = payload.data.range();
        payload
            .header
            .begin_block(frame, payload.crc, data.len() + tag.len());
        let split = frame.len();
        frame.extend_from_slice(tag);
        payload.crc.reserve(frame);
        frame.push(END);
        if payload.place == Place::Spare {
            buffer.exchange(&mut self.store.spare, data.clone());
            data = 0..data.len();
        }
        buffer.reframe(data, &frame[..split], &frame[split..]);
        let end = buffer.len() - 1;
        payload.crc.fill(&mut buffer[start..end]);
        buffer.vouch_for_crcs();
    }
}

impl Slot {
    /// The block's data as received. It must not have been changed since.
    #[inline]
    pub(crate) fn received<'a>(&self, bundle: &'a [u8]) -> &'a [u8] {
        match self.place {
            Place::Original => &bundle[self.data.range()],
            _ => &[],
        }
    }
}

impl Store {
    #[inline]
    fn push(&mut self, data: &[u8]) -> Span {
        self.arena.extend_from_slice(data);
        Span::new(self.arena.len() - data.len(), self.arena.len())
    }
}

/// Makes `spare` at least `len` long, but not much longer: it leaves with a bundle that may wait in
/// a queue.
#[inline]
fn fit(spare: &mut Vec<u8>, len: usize) {
    if !(len..2 * len).contains(&spare.capacity()) {
        *spare = vec![0; len];
    } else if spare.len() < len {
        spare.resize(len, 0);
    }
}
