//! The parts of a payload that have arrived: RFC 9171's "material extents".

use std::collections::BTreeMap;

/// What one piece costs beyond its bytes: its place in the tree and its allocation.
const PIECE_OVERHEAD: usize = 96;

/// Pieces by offset. They never overlap, so nothing is held that has not been received.
#[derive(Default)]
pub(super) struct Extents {
    pieces: BTreeMap<usize, Box<[u8]>>,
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
            self.pieces.insert(from, part(from, to).into());
            self.len += to - from;
        }
        agrees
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
