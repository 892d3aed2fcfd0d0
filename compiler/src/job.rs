//! What a caller asks the compiler for, and what it is shown meanwhile.

use replug_watcher::Snapshot;
use std::collections::BTreeMap;

/// Which of cargo's profiles a plugin is built with.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Profile {
    /// Optimised, with line tables for backtraces.
    #[default]
    Release,
    /// With debug assertions, overflow checks and full debug information.
    Dev,
    /// For editing: as `Dev` with only line tables, and in a worker linked for a quick rebuild.
    Quick,
}

impl Profile {
    /// The project's profile that ours inherits from.
    pub(crate) fn base(self) -> &'static str {
        match self {
            Self::Release => "release",
            Self::Dev | Self::Quick => "dev",
        }
    }

    pub(crate) fn cargo_name(self) -> &'static str {
        match self {
            Self::Release => "replug",
            Self::Dev => "replug-dev",
            Self::Quick => "replug-quick",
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

/// Whether a plugin's library must hold its dependencies.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Linkage {
    /// It must, to be shipped or to be loaded beside other plugins.
    Standalone,
    /// With [`Profile::Quick`], they may be in a [`SharedLibrary`](crate::SharedLibrary).
    MayShare,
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
    /// How the library may be linked.
    pub linkage: Linkage,
    /// The variables of the author's `.env`, which the build gets besides this process's own.
    pub dotenv: &'a BTreeMap<String, String>,
}

impl Job<'_> {
    /// The linkage that is really tried.
    pub(crate) fn effective_linkage(&self) -> Linkage {
        match self.profile {
            Profile::Quick => self.linkage,
            Profile::Release | Profile::Dev => Linkage::Standalone,
        }
    }
}

/// A callback for a build's progress. It gets cargo's status lines, such as `Downloaded hex v0.4.3`,
/// and its count, as in `Compiling hex, serde (12 of 230)`.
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
