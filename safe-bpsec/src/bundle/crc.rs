//! Block CRCs (RFC 9171 sections 4.2.1 and 4.2.2).

use bp_safe_cbor::WriteCbor;
use crc_fast::{CrcAlgorithm, Digest};

/// The checksum that a block carries.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Crc {
    /// No CRC.
    None,
    /// The X.25 CRC-16.
    Crc16,
    /// CRC-32C (Castagnoli).
    Crc32c,
}

impl Crc {
    pub(crate) fn from_code(code: u64) -> Option<Self> {
        match code {
            0 => Some(Self::None),
            1 => Some(Self::Crc16),
            2 => Some(Self::Crc32c),
            _ => None,
        }
    }

    /// The CRC type on the wire.
    pub const fn code(self) -> u64 {
        match self {
            Self::None => 0,
            Self::Crc16 => 1,
            Self::Crc32c => 2,
        }
    }

    /// The size of the value in bytes.
    pub(crate) const fn width(self) -> usize {
        2 * self.code() as usize
    }

    /// How many array elements the CRC adds to a block.
    pub(crate) fn fields(self) -> usize {
        usize::from(self != Self::None)
    }

    /// The CRC of `block`, with the value at `at` taken as zero. It is in the last `width` bytes.
    fn compute(self, block: &[u8], at: usize) -> [u8; 4] {
        let algorithm = match self {
            Self::None => return [0; 4],
            Self::Crc16 => CrcAlgorithm::Crc16IbmSdlc,
            Self::Crc32c => CrcAlgorithm::Crc32Iscsi,
        };
        let value = at..at + self.width();
        // Most blocks are short, and one call on a copy costs them less than three on the parts.
        let mut copy = [0; 128];
        let sum = if let Some(copy) = copy.get_mut(..block.len()) {
            copy.copy_from_slice(block);
            copy[value].fill(0);
            match self {
                Self::Crc32c => crc_fast::crc32_iscsi(copy).into(),
                _ => crc_fast::checksum(algorithm, copy),
            }
        } else {
            let mut digest = Digest::new(algorithm);
            digest.update(&block[..value.start]);
            digest.update(&[0; 4][..value.len()]);
            digest.update(&block[value.end..]);
            digest.finalize()
        };
        (sum as u32).to_be_bytes()
    }

    /// Whether the value at `at` in `block` is right.
    pub(crate) fn verify(self, block: &[u8], at: usize) -> bool {
        self.compute(block, at)[4 - self.width()..] == block[at..at + self.width()]
    }

    /// Appends the CRC field with a zero value, for [`Self::fill`].
    pub(crate) fn reserve(self, out: &mut Vec<u8>) {
        if self != Self::None {
            out.bytes(&[0; 4][..self.width()]);
        }
    }

    /// Sets the value, which ends `block`.
    pub(crate) fn fill(self, block: &mut [u8]) {
        self.fill_at(block, block.len() - self.width());
    }

    /// Sets the value at `at` in `block`.
    pub(crate) fn fill_at(self, block: &mut [u8], at: usize) {
        if self != Self::None {
            let sum = self.compute(block, at);
            block[at..at + self.width()].copy_from_slice(&sum[4 - self.width()..]);
        }
    }

    /// Ends the block that begins at `start` in `out` with its CRC field.
    pub(crate) fn append(self, out: &mut Vec<u8>, start: usize) {
        self.reserve(out);
        self.fill(&mut out[start..]);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The bit-by-bit definition of both CRCs, which are reflected and inverted.
    fn reference(bytes: &[u8], polynomial: u32, ones: u32) -> u32 {
        let step = |sum: u32, _| (sum >> 1) ^ (polynomial * (sum & 1));
        bytes
            .iter()
            .fold(ones, |sum, &byte| (0..8).fold(sum ^ u32::from(byte), step))
            ^ ones
    }

    #[test]
    fn both_crcs_match_their_definition_at_every_length() {
        assert_eq!(reference(b"123456789", 0x8408, 0xffff), 0x906e);
        assert_eq!(reference(b"123456789", 0x82f6_3b78, u32::MAX), 0xe306_9283);
        for (crc, polynomial, ones) in [
            (Crc::Crc16, 0x8408, 0xffff),
            (Crc::Crc32c, 0x82f6_3b78, u32::MAX),
        ] {
            for len in 0..700 {
                let mut block: Vec<u8> = (0..len).map(|i: u32| (i * 7 + len) as u8).collect();
                crc.reserve(&mut block);
                let expected = reference(&block, polynomial, ones).to_be_bytes();
                crc.fill(&mut block);
                let at = block.len() - crc.width();
                assert_eq!(block[at..], expected[4 - crc.width()..]);
                assert!(crc.verify(&block, at));
                block[0] ^= 1;
                assert!(!crc.verify(&block, at));
            }
        }
    }
}
