//! Turns a line of a padded file into the author's.

#[derive(Default)]
pub(crate) struct LineMap {
    /// In order.
    gaps: Vec<Gap>,
}

/// A run of blank lines that the source does not have.
struct Gap {
    /// Its first line in the copy, and the first after it.
    start: u64,
    end: u64,
    /// The lines of this gap and of all before it.
    total: u64,
}

impl LineMap {
    /// Adds `count` blank lines before a line of the source that is after all gaps so far.
    pub(super) fn add_gap(&mut self, before: u64, count: u64) {
        let earlier = self.gaps.last().map_or(0, |gap| gap.total);
        self.gaps.push(Gap {
            start: before + earlier,
            end: before + earlier + count,
            total: earlier + count,
        });
    }

    pub fn is_padding(&self, line: u64) -> bool {
        self.gap_up_to(line).is_some_and(|gap| line < gap.end)
    }

    /// For a line of padding, it is the last line of source before it.
    pub fn true_line(&self, line: u64) -> u64 {
        match self.gap_up_to(line) {
            Some(gap) => line.max(gap.end - 1) - gap.total,
            None => line,
        }
    }

    /// The last gap that starts at `line` or before.
    fn gap_up_to(&self, line: u64) -> Option<&Gap> {
        self.gaps[..self.gaps.partition_point(|gap| gap.start <= line)].last()
    }
}
