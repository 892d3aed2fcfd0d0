//! Chooses the blank lines of one file, so that as many items as can keep their line and byte offset.

use super::line_map::LineMap;
use super::scan::Anchor;
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;

/// The room that an item gets to grow in. One that needs more moves the next few items, once.
const ROOM: Padding = Padding {
    lines: 24,
    spaces: 24 * 48,
};
/// Deleted code leaves its room behind. Beyond this many times the usual, the file starts afresh.
const MAX_WASTE: i64 = 4;

/// Each anchor's line and byte offset in the copy, by its key.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Placement(BTreeMap<u64, (i64, i64)>);

/// So many blank lines, with so many spaces on them all.
#[derive(Clone, Copy, Default, PartialEq)]
struct Padding {
    lines: i64,
    spaces: i64,
}

impl Padding {
    /// Spaces need a line of their own: after a doc comment they would be part of it.
    fn is_possible(self) -> bool {
        self == Self::default() || (self.lines > 0 && self.spaces >= 0)
    }

    fn less(self, other: Self, times: i64) -> Self {
        Self {
            lines: self.lines - other.lines * times,
            spaces: self.spaces - other.spaces * times,
        }
    }

    fn share(self, among: i64) -> Self {
        match self.lines / among {
            0 => Self::default(),
            lines => Self {
                lines,
                spaces: self.spaces / among,
            },
        }
    }

    fn write(self, text: &mut String) {
        for line in 0..self.lines {
            let spaces = self.spaces / self.lines + i64::from(line < self.spaces % self.lines);
            text.push_str(&" ".repeat(spaces as usize));
            text.push('\n');
        }
    }
}

impl Placement {
    /// Pads `source`, and remembers where its anchors are now.
    pub fn apply(&mut self, source: &str, anchors: &[Anchor]) -> (String, LineMap) {
        let mut line_starts = vec![0];
        line_starts.extend(source.match_indices('\n').map(|(end, _)| end + 1));
        let offsets = Vec::from_iter(
            anchors
                .iter()
                .map(|anchor| line_starts[anchor.line as usize - 1]),
        );
        let mut gaps = self.gaps(anchors, &offsets);
        let bytes: i64 = gaps.iter().map(|gap| gap.lines + gap.spaces).sum();
        if bytes > (gaps.len() as i64 + 16) * ROOM.spaces * MAX_WASTE {
            gaps.fill(ROOM);
        }

        let (mut text, mut lines) = (String::new(), LineMap::default());
        let (mut copied, mut added) = (0, 0);
        self.0.clear();
        for ((anchor, offset), gap) in anchors.iter().zip(offsets).zip(gaps) {
            text.push_str(&source[copied..offset]);
            gap.write(&mut text);
            if gap.lines > 0 {
                lines.add_gap(anchor.line.into(), gap.lines as u64);
            }
            (copied, added) = (offset, added + gap.lines);
            self.0.insert(
                anchor.key,
                (i64::from(anchor.line) + added, text.len() as i64),
            );
        }
        text.push_str(&source[copied..]);
        (text, lines)
    }

    /// The padding before each anchor.
    fn gaps(&self, anchors: &[Anchor], offsets: &[usize]) -> Vec<Padding> {
        let old = Vec::from_iter(
            anchors
                .iter()
                .map(|anchor| self.0.get(&anchor.key).copied()),
        );
        let (mut gaps, mut so_far) = (Vec::new(), Padding::default());
        for index in longest_in_order(&old) {
            let (line, offset) = old[index].expect("only known anchors are chosen");
            let lines = line - i64::from(anchors[index].line);
            let needed = Padding {
                lines,
                spaces: offset - offsets[index] as i64 - lines,
            };
            let room = needed.less(so_far, 1);
            if room.is_possible() {
                // The anchors since the last one that stays are new or displaced, and share its room.
                let others = index - gaps.len();
                let share = room.share(others as i64 + 1);
                gaps.resize(index, share);
                gaps.push(room.less(share, others as i64));
                so_far = needed;
            }
        }
        gaps.resize(anchors.len(), ROOM);
        gaps
    }
}

/// The indexes of the most positions that are in rising order. An item that has been moved past
/// others is not among them, so it does not displace those.
fn longest_in_order(positions: &[Option<(i64, i64)>]) -> Vec<usize> {
    // `ends[n]` is the lowest end of any rising run of `n + 1`.
    let (mut ends, mut before) = (Vec::<usize>::new(), vec![None; positions.len()]);
    for (index, position) in positions
        .iter()
        .enumerate()
        .filter(|(_, known)| known.is_some())
    {
        let length = ends.partition_point(|end| positions[*end] < *position);
        before[index] = ends[..length].last().copied();
        match ends.get_mut(length) {
            Some(end) => *end = index,
            None => ends.push(index),
        }
    }
    let mut run = Vec::from_iter(std::iter::successors(ends.last().copied(), |index| {
        before[*index]
    }));
    run.reverse();
    run
}

#[cfg(test)]
mod tests {
    use super::super::scan::Scan;
    use super::*;

    /// Functions, each as its name and the length of its body.
    fn source(items: &[(u32, usize)]) -> String {
        let item = |(name, length): &(u32, usize)| {
            format!("fn f{name}() {{\n{}}}\n", "    call();\n".repeat(*length))
        };
        "// First.\n".to_owned() + &String::from_iter(items.iter().map(item))
    }

    /// Pads them, checks the map against the source, and gives each function's line and offset.
    fn place(placement: &mut Placement, items: &[(u32, usize)]) -> BTreeMap<u32, (usize, usize)> {
        let source = source(items);
        let (text, map) = placement.apply(&source, &Scan::of(&source).anchors);
        let kept = (1..)
            .zip(text.lines())
            .filter(|(line, _)| !map.is_padding(*line));
        let kept = Vec::from_iter(kept.map(|(line, text)| (map.true_line(line), text)));
        assert_eq!(kept, Vec::from_iter((1..).zip(source.lines())));
        assert!(text.split_whitespace().eq(source.split_whitespace()));
        let position = |name: u32| {
            let offset = text.find(&format!("fn f{name}(")).unwrap();
            (name, (text[..offset].lines().count(), offset))
        };
        items.iter().map(|(name, _)| position(*name)).collect()
    }

    #[test]
    fn an_edit_moves_few_items_and_every_line_maps_back() {
        let mut rng = fastrand::Rng::with_seed(15);
        let mut items = Vec::from_iter((0..30).map(|name| (name, 3)));
        let mut placement = Placement::default();
        let (mut last, mut moves) = (place(&mut placement, &items), 0);
        for step in 0..300 {
            let (one, other) = (rng.usize(..items.len()), rng.usize(..items.len() - 1));
            match rng.u8(..8) {
                0 => items.insert(one, (100 + step, rng.usize(..12))),
                1 => drop(items.remove(one)),
                2 => {
                    let moved = items.remove(one);
                    items.insert(other, moved);
                }
                _ => items[one].1 = rng.usize(..12),
            }
            let now = place(&mut placement, &items);
            moves += now
                .iter()
                .filter(|(name, at)| last.get(name).is_some_and(|old| old != *at))
                .count();
            last = now;
        }
        assert!(moves < 300, "{moves} moves");
    }
}
