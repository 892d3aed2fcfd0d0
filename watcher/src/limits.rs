//! Limits on the size of one plugin's source.

/// How large one plugin's source may be, with its path dependencies.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SourceLimits {
    /// In bytes.
    pub size: u64,
    /// In files.
    pub files: usize,
}

impl Default for SourceLimits {
    fn default() -> Self {
        Self {
            size: 16 << 20,
            files: 5000,
        }
    }
}

impl SourceLimits {
    /// No limits, for a source that was already checked when it was accepted.
    pub const NONE: Self = Self {
        size: u64::MAX,
        files: usize::MAX,
    };

    pub(crate) fn check(self, files: usize, size: u64) -> Result<(), LimitExceeded> {
        if size > self.size {
            Err(LimitExceeded::Size(self.size))
        } else if files > self.files {
            Err(LimitExceeded::Files(self.files))
        } else {
            Ok(())
        }
    }
}

/// Which of the [`SourceLimits`] a source exceeds, and that limit's value.
#[derive(Debug, thiserror::Error)]
pub enum LimitExceeded {
    /// It has too many bytes.
    #[error("the source has more than {0} bytes: {REMEDY} max-source-size")]
    Size(u64),
    /// It has too many files.
    #[error("the source has more than {0} files: {REMEDY} max-source-files")]
    Files(usize),
}

const REMEDY: &str = "name what the build does not need in `exclude` under \
                      [package.metadata.replug], or raise";
