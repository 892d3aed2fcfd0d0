//! The [`Source`] trait, and the reports that a source sends.

use crate::limits::SourceLimits;
use crate::memo::Memo;
use crate::rollout::Terms;
use crate::snapshot::Snapshot;
use std::collections::BTreeMap;
use std::path::PathBuf;
use std::pin::Pin;
use std::sync::Arc;

/// More notes than this help nobody, and each new one is compared with all the others.
const MAX_NOTES: usize = 1000;

/// A place where plugin sources live.
pub trait Source: Send + Sync + 'static {
    /// Names the source in messages and in the data directory, so keep it stable across restarts.
    fn id(&self) -> String;

    /// Reports to `feed` soon, and again whenever something may have changed. The future runs on
    /// a tokio runtime and is dropped to stop it. This may be called again afterwards.
    fn watch(&self, feed: Feed) -> Watching;

    /// How the nodes that share this source take turns at `fleet` schedules, if several do.
    #[doc(hidden)]
    fn turns(&self) -> Option<Arc<dyn crate::turns::Turns>> {
        None
    }
}

/// The future that watches a source. Dropping it stops the watch.
pub type Watching = Pin<Box<dyn Future<Output = ()> + Send>>;

/// Where a [`Source`] reports.
#[derive(Clone)]
pub struct Feed {
    limits: SourceLimits,
    folders: Vec<String>,
    memo: Memo,
    last_good: Vec<(Arc<str>, Snapshot)>,
    receiver: Arc<dyn Fn(Report) + Send + Sync>,
}

impl Feed {
    /// `folders` are the places to find plugins in, relative to the source; `""` is its top.
    #[doc(hidden)]
    pub fn new(
        limits: SourceLimits,
        folders: Vec<String>,
        receiver: impl Fn(Report) + Send + Sync + 'static,
    ) -> Self {
        let receiver = Arc::new(receiver);
        Self {
            limits,
            folders,
            memo: Memo::default(),
            last_good: Vec::new(),
            receiver,
        }
    }

    /// Names a file in which the source may keep one small fact across restarts.
    #[doc(hidden)]
    pub fn with_memo(self, memo: Option<PathBuf>) -> Self {
        let memo = Memo::new(memo);
        Self { memo, ..self }
    }

    /// Tells the source what has served from it, by place. So from its first report on it knows
    /// what would be lost if it took a plugin that it cannot reach for deleted.
    #[doc(hidden)]
    pub fn with_last_good(self, last_good: Vec<(Arc<str>, Snapshot)>) -> Self {
        Self { last_good, ..self }
    }

    pub(crate) fn memo(&self) -> Memo {
        self.memo.clone()
    }

    /// Gives the last good versions once, so that they are not kept in memory for good.
    pub(crate) fn take_last_good(&mut self) -> Vec<(Arc<str>, Snapshot)> {
        std::mem::take(&mut self.last_good)
    }

    /// Reports every file that exists now, laid out as in a plugin directory: `add.rs`,
    /// `greeter/Cargo.toml`. Plugins that are left out are removed; unchanged ones are untouched.
    pub fn files<P: Into<String>, B: Into<Vec<u8>>>(
        &self,
        files: impl IntoIterator<Item = (P, B)>,
    ) {
        let files = files.into_iter();
        let files =
            files.map(|(path, bytes)| (path.into(), crate::snapshot::File::new(bytes.into())));
        self.listing(crate::memory::list(files.collect(), self, ""));
    }

    /// Reports that the source cannot be read. Its plugins go on serving.
    pub fn unavailable(&self, reason: impl Into<String>) {
        (self.receiver)(Report::Unavailable(reason.into()));
    }

    pub(crate) fn listing(&self, listing: Listing) {
        (self.receiver)(Report::Listing(listing));
    }

    pub(crate) fn limits(&self) -> SourceLimits {
        self.limits
    }

    pub(crate) fn folders(&self) -> &[String] {
        &self.folders
    }
}

/// One report from a source.
#[derive(Clone, Debug)]
pub enum Report {
    /// This is all that exists.
    Listing(Listing),
    /// It cannot tell what exists, for this reason.
    Unavailable(String),
}

/// A finished message for the user that says why something failed. Callers only show it, or add
/// context to it; errors that they may need to tell apart have types of their own.
pub type Reason = String;

/// A plugin's source, or why it cannot be read.
pub type Found = Result<Snapshot, Reason>;

/// All that a source holds.
#[derive(Clone, Debug, Default)]
pub struct Listing {
    /// Plugins by their place: the name, after the folder for one that is not at the top.
    pub plugins: BTreeMap<Arc<str>, Found>,
    /// The [cores](Snapshot::core) of the plugins whose project cannot be read. A pin or a
    /// signature may cover only the core, which can then still be built.
    pub cores: BTreeMap<Arc<str>, Snapshot>,
    /// For the plugins that are offered on any.
    pub terms: BTreeMap<Arc<str>, Terms>,
    /// Warnings for the user, such as about files that were ignored.
    pub notes: Vec<String>,
    /// The source's own change counter, if it has one, such as Consul's index.
    pub position: Option<u64>,
}

impl Listing {
    pub(crate) fn extend(&mut self, gathered: &crate::gather::Gathered) {
        // Plugins of one project have notes in common.
        for note in &gathered.notes {
            if self.notes.len() < MAX_NOTES && !self.notes.contains(note) {
                self.notes.push(note.clone());
            }
        }
        if let Some((place, found)) = gathered.plugin.clone() {
            if let Some(core) = &gathered.core
                && !self.plugins.contains_key(&place)
            {
                self.cores.insert(place.clone(), core.clone());
            }
            self.add(place, found);
        }
    }

    /// Adds a plugin, unless another entry already has its place.
    pub(crate) fn add(&mut self, place: Arc<str>, found: Found) {
        let taken = self.plugins.contains_key(&place);
        match found {
            Ok(snapshot) if taken => self.notes.push(format!(
                "{}{} is ignored, because another entry beside it is named {place:?}: remove one",
                snapshot.origin(),
                snapshot.entry(),
            )),
            _ if taken => {}
            found => {
                self.plugins.insert(place, found);
            }
        }
    }
}
