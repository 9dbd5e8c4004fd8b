//! The parts of a payload that have arrived: RFC 9171's "material extents".

use std::collections::BTreeMap;

/// What one piece costs beyond its bytes: its place in the tree and its allocation.
const PIECE_OVERHEAD: usize = 96;

/// Pieces by offset. They never overlap, so nothing is held that has not been received.
#[derive(Default)]
pub(super) struct Extents {
    pieces: BTreeMap<usize, Vec<u8>>,
    len: usize,
}

impl Extents {
    /// Keeps those bytes of `data` that are new, and says whether the others equal those held.
    pub(super) fn add(&mut self, offset: usize, data: &[u8]) -> bool {
        let end = offset + data.len();
        let part = |from: usize, to: usize| &data[from - offset..to - offset];
        let before = self.pieces.range(..=offset).next_back();
        let (mut at, mut agrees, mut gaps) = (offset, true, Vec::new());
        for (&start, piece) in self
            .pieces
            .range(before.map_or(offset, |(start, _)| *start)..end)
        {
            let (from, to) = (start.max(offset), end.min(start + piece.len()));
            if from < to {
                gaps.push((at, from));
                agrees &= piece[from - start..to - start] == *part(from, to);
                at = to;
            }
        }
        for (from, to) in gaps
            .into_iter()
            .chain([(at, end)])
            .filter(|(from, to)| from < to)
        {
            self.insert(from, part(from, to));
        }
        agrees
    }

    /// Bytes that come in order make one piece. The allocator gives the memory of a long piece back
    /// to the system, and keeps that of many short ones.
    fn insert(&mut self, offset: usize, bytes: &[u8]) {
        self.len += bytes.len();
        match self.pieces.range_mut(..offset).next_back() {
            Some((start, piece)) if start + piece.len() == offset => {
                if piece.capacity() - piece.len() < bytes.len() {
                    // Spare room is not counted, so there is little of it.
                    piece.reserve_exact(bytes.len().max(piece.len() / 8));
                }
                piece.extend_from_slice(bytes);
            }
            _ => drop(self.pieces.insert(offset, bytes.into())),
        }
    }

    /// How many bytes are held.
    pub(super) fn len(&self) -> usize {
        self.len
    }

    pub(super) fn memory(&self) -> usize {
        self.len + self.pieces.len() * PIECE_OVERHEAD
    }

    /// The pieces with their offsets, in order.
    pub(super) fn iter(&self) -> impl Iterator<Item = (usize, &[u8])> {
        self.pieces
            .iter()
            .map(|(offset, piece)| (*offset, &**piece))
    }
}
