//! What a caller asks the compiler for, and what it is shown meanwhile.

use replug_watcher::Snapshot;

/// Which of cargo's profiles a plugin is built with.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Profile {
    /// Optimised, with line tables for backtraces.
    #[default]
    Release,
    /// With debug assertions, overflow checks and full debug information.
    Dev,
}

impl Profile {
    /// The project's profile that ours inherits from.
    pub(crate) fn base(self) -> &'static str {
        match self {
            Self::Release => "release",
            Self::Dev => "dev",
        }
    }

    pub(crate) fn cargo_name(self) -> &'static str {
        match self {
            Self::Release => "replug",
            Self::Dev => "replug-dev",
        }
    }
}

/// What a build may reuse from earlier builds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reuse {
    /// Everything that is still up to date.
    Cache,
    /// Only the SDK and the dependencies' versions.
    Nothing,
}

/// One plugin to build.
#[derive(Clone, Copy)]
pub struct Job<'a> {
    /// Any text that identifies the plugin on this machine. Successive versions with the same
    /// owner build incrementally.
    pub owner: &'a str,
    /// The version to build.
    pub snapshot: &'a Snapshot,
    /// How to build it.
    pub profile: Profile,
    /// Whether to trust the cache.
    pub reuse: Reuse,
    /// Receives the build's progress.
    pub progress: Progress<'a>,
}

/// A callback for a build's progress. It gets cargo's status lines, such as `Compiling hex v0.4.3`.
pub type Progress<'a> = &'a (dyn Fn(&str) + Send + Sync);

/// What there is to show while a plugin's tests are built and run.
pub enum TestOutput<'a> {
    /// How the build may differ from cargo's.
    Notice(&'a str),
    /// The tests have compiled, and are about to run.
    Built {
        /// The compiler's warnings, with colours.
        warnings: &'a str,
    },
    /// A line of the tests' stdout, with its line break.
    Stdout(&'a str),
    /// A line of the tests' stderr, with its line break.
    Stderr(&'a str),
}

/// What a build produces. The variants' names are hashed into the workspace's path.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Goal {
    Library,
    Tests,
}
