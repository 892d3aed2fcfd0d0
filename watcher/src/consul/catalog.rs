//! Sorts the keys under a prefix into plain files and pushed releases, and decides which form of
//! each plugin is current.

use super::Consul;
use super::client::{Entry, Listed};
use super::error::{ConsulError, Result};
use super::prefix::{POINTER, Prefix, ROLLOUT};
use super::release::{self, DecodeError, History, Release, WAS_PLAIN_KEYS};
use super::rollout::{Rollout, Stage};
use crate::digest::Digest;
use crate::limits::SourceLimits;
use crate::name::Name;
use crate::snapshot::{File, Kind, Snapshot};
use crate::source::{Feed, Found, Listing, Reason};
use crate::text::one_line;
use crate::{memory, paths};
use std::collections::BTreeMap;

/// A plugin as Consul holds it now.
#[derive(Clone, Debug)]
pub enum Deployed {
    /// As plain keys, or unreadable.
    Plain(Found),
    /// By `push`.
    Pushed(Release),
}

impl Deployed {
    /// Whether it is built with a project around it.
    pub fn has_project(&self) -> bool {
        match self {
            Self::Plain(found) => found
                .as_ref()
                .is_ok_and(|all| all.file(crate::project::FILE).is_some()),
            Self::Pushed(release) => release.has_project,
        }
    }

    /// The digest that nodes should serve.
    pub fn digest(&self) -> Option<Digest> {
        match self {
            Self::Plain(found) => found.as_ref().ok().map(Snapshot::digest),
            Self::Pushed(release) => Some(release.digest),
        }
    }
}

/// All that a prefix holds.
pub struct Stored {
    /// The stable versions.
    pub plugins: BTreeMap<Name, Deployed>,
    /// By the plugin that their key is named after, or why that key cannot be read.
    pub rollouts: BTreeMap<Name, std::result::Result<Rollout, Reason>>,
    /// The index at which that was so.
    pub index: u64,
}

impl Stored {
    /// The roll-out that has a candidate for this plugin, in whatever stage.
    pub fn rollout_of(&self, name: &Name) -> Result<Option<&Rollout>> {
        if let Some(Err(reason)) = self.rollouts.get(name) {
            return Err(ConsulError::Invalid(reason.clone()));
        }
        let mut readable = self.rollouts.values().flatten();
        Ok(readable.find(|rollout| rollout.candidates.contains_key(name)))
    }

    /// An error if a roll-out of this plugin is running, as nothing else may change it meanwhile.
    pub fn refuse_if_on_trial(&self, name: &Name) -> Result<()> {
        let rollout = self.rollout_of(name)?;
        let Some(running) = rollout.filter(|rollout| rollout.stage() == Stage::Running) else {
            return Ok(());
        };
        let Release { version, by, .. } = &running.candidates[name].release;
        Err(ConsulError::Invalid(format!(
            "{name} was not changed, because a roll-out of its version {version} by {} is running: \
             wait for that, or end it with `replug promote {name}` or `replug abort {name}`",
            one_line(by)
        )))
    }

    /// The roll-out whose plan has this `id`.
    pub fn rollout_with_id(&self, id: u32) -> Option<&Rollout> {
        let mut readable = self.rollouts.values().flatten();
        readable.find(|rollout| rollout.plan.id == id)
    }
}

/// The plugins under a prefix. Each is in only one of the two maps: if Consul has both forms, the
/// one written last wins, unless an import merely wrote it last.
pub(super) struct Catalog {
    pub plain: Listing,
    pub pushed: BTreeMap<Name, Release>,
    pub rollouts: BTreeMap<Name, std::result::Result<Rollout, Reason>>,
    /// The releases that newer plain keys override.
    overridden: Vec<Overridden>,
}

struct Overridden {
    name: Name,
    pointer: Entry,
    /// None of the plain keys has changed since it was created.
    is_unedited: bool,
}

impl Catalog {
    fn new(prefix: &Prefix, entries: Vec<Entry>, feed: &Feed) -> Self {
        let (mut files, mut written, mut pointers) = (BTreeMap::new(), BTreeMap::new(), Vec::new());
        let mut rollouts = BTreeMap::new();
        for entry in entries {
            if let Some(name) = name_before(POINTER, prefix, &entry) {
                pointers.push((name, entry));
            } else if let Some(name) = name_before(ROLLOUT, prefix, &entry) {
                let rollout = read_rollout(&name, &entry);
                rollouts.insert(name, rollout);
            } else if let Some(path) = file_path(prefix, &entry) {
                written.insert(path.to_owned(), (entry.created, entry.modified));
                files.insert(path.to_owned(), File::new(&entry.value[..]));
            }
        }
        let mut catalog = Self {
            plain: memory::list(files, feed, prefix.as_str()),
            pushed: BTreeMap::new(),
            rollouts,
            overridden: Vec::new(),
        };
        for (name, pointer) in pointers {
            let own = written
                .iter()
                .filter(|(path, _)| is_plain_key_of(&name, path));
            let own = Vec::from_iter(own.map(|(_, indexes)| *indexes));
            let is_newer = own.iter().any(|(_, modified)| *modified > pointer.modified);
            if is_newer && catalog.plain.plugins.contains_key(&*name) {
                let is_unedited = own.iter().all(|(created, modified)| created == modified);
                catalog.overridden.push(Overridden {
                    name,
                    pointer,
                    is_unedited,
                });
            } else {
                catalog.use_release(name, &pointer);
            }
        }
        catalog
    }

    fn use_release(&mut self, name: Name, pointer: &Entry) {
        self.plain.plugins.remove(&*name);
        self.plain.cores.remove(&*name);
        match release::decode(&pointer.key, &pointer.value) {
            Ok(release) => {
                self.pushed.insert(name, release);
            }
            Err(error) => {
                self.plain
                    .plugins
                    .insert((*name).into(), Err(error.to_string()));
            }
        }
    }
}

fn read_rollout(name: &Name, entry: &Entry) -> std::result::Result<Rollout, Reason> {
    let key = &entry.key;
    let mut rollout: Rollout = release::decode(key, &entry.value).map_err(|error| match error {
        DecodeError::Damaged { cause, .. } => {
            format!("the key {key} is damaged ({cause}): delete it")
        }
        newer => newer.to_string(),
    })?;
    if rollout.candidates.keys().next() != Some(name) {
        return Err(format!(
            "the key {key} holds another plugin's roll-out: delete it"
        ));
    }
    rollout.index = entry.modified;
    Ok(rollout)
}

/// The plugin that this key is named after, if the key has this `ending`.
fn name_before(ending: &str, prefix: &Prefix, entry: &Entry) -> Option<Name> {
    let path = entry.key.strip_prefix(prefix.as_str())?;
    path.strip_suffix(ending)?.parse().ok()
}

/// The path of the plain file that this key holds, if it is such a key.
pub(super) fn file_path<'a>(prefix: &Prefix, entry: &'a Entry) -> Option<&'a str> {
    let path = entry.key.strip_prefix(prefix.as_str())?;
    // A key that ends in a slash is a folder, as Consul's web interface makes them.
    let is_folder = path.is_empty() || path.ends_with('/');
    let is_ours = [POINTER, ROLLOUT]
        .iter()
        .any(|ending| name_before(ending, prefix, entry).is_some());
    (!is_folder && !is_ours).then_some(path)
}

pub(super) fn is_plain_key_of(name: &str, path: &str) -> bool {
    match path.split_once('/') {
        Some((folder, _)) => folder == name,
        None => Kind::of_file(path).is_some() && paths::stem(path) == name,
    }
}

impl Consul {
    /// Every plugin under the prefix, and the index at which that was so.
    #[doc(hidden)]
    pub async fn deployed(&self, limits: SourceLimits) -> Result<(BTreeMap<Name, Deployed>, u64)> {
        let Stored { plugins, index, .. } = self.stored(limits).await?;
        Ok((plugins, index))
    }

    /// The same, with the roll-outs.
    #[doc(hidden)]
    pub async fn stored(&self, limits: SourceLimits) -> Result<Stored> {
        self.stored_among(self.list_prefix().await?, limits).await
    }

    pub(super) async fn list_prefix(&self) -> Result<Listed> {
        let listed = self.client.list(self.prefix.as_str(), None).await?;
        if listed.entries.is_empty() {
            self.check_readable(self.prefix.as_str()).await?;
        }
        Ok(listed)
    }

    pub(super) async fn stored_among(
        &self,
        listed: Listed,
        limits: SourceLimits,
    ) -> Result<Stored> {
        let feed = Feed::new(limits, vec![String::new()], |_| {});
        let Catalog {
            plain,
            pushed,
            rollouts,
            ..
        } = self.catalog(listed.entries, &feed).await?;
        let plain = plain
            .plugins
            .into_iter()
            .filter_map(|(name, found)| Some((name.parse().ok()?, Deployed::Plain(found))));
        let pushed = pushed
            .into_iter()
            .map(|(name, release)| (name, Deployed::Pushed(release)));
        Ok(Stored {
            plugins: plain.chain(pushed).collect(),
            rollouts,
            index: listed.index,
        })
    }

    pub(super) async fn catalog(&self, entries: Vec<Entry>, feed: &Feed) -> Result<Catalog> {
        let mut catalog = Catalog::new(&self.prefix, entries, feed);
        for overridden in std::mem::take(&mut catalog.overridden) {
            let name = &overridden.name;
            if let Some(Ok(plain)) = catalog.plain.plugins.get(&**name)
                && self.is_imported_leftover(&overridden, plain).await?
            {
                catalog.use_release(overridden.name, &overridden.pointer);
            } else {
                let note = format!("the pushed {name} is overridden by newer plain keys");
                catalog.plain.notes.push(note);
            }
        }
        let Catalog {
            plain,
            pushed,
            rollouts,
            ..
        } = &mut catalog;
        for rollout in rollouts.values_mut() {
            match rollout {
                Ok(rollout) => rollout.compare_with(|name| match pushed.get(name) {
                    Some(release) => Some(Deployed::Pushed(release.clone())),
                    None => plain.plugins.get(&**name).cloned().map(Deployed::Plain),
                }),
                Err(reason) => plain.notes.push(reason.clone()),
            }
        }
        Ok(catalog)
    }

    /// Whether `plain` is what a push superseded but left in place, as replug 0.1.0 does, and is
    /// newer only because `kv import` writes keys in their order.
    async fn is_imported_leftover(
        &self,
        overridden: &Overridden,
        plain: &Snapshot,
    ) -> Result<bool> {
        let Overridden {
            name,
            pointer,
            is_unedited,
        } = overridden;
        let release = release::decode::<Release>(&pointer.key, &pointer.value);
        if !is_unedited || !release.is_ok_and(|release| !release.left_no_plain_keys) {
            return Ok(false);
        }
        let entry = match self.client.get(&self.prefix.history(name)).await {
            Ok(Some(entry)) => entry,
            // The first release's policy does not let a node read the history.
            Ok(None) | Err(ConsulError::Denied(_)) => return Ok(false),
            Err(error) => return Err(error),
        };
        // A push writes the history together with the release. Only an import writes it earlier.
        if entry.modified >= pointer.modified {
            return Ok(false);
        }
        let history: History = release::decode(&entry.key, &entry.value).unwrap_or_default();
        let was_plain = |release: &&Release| release.note.as_deref() == Some(WAS_PLAIN_KEYS);
        let superseded = history.releases.iter().rfind(was_plain);
        // replug 0.1.0 recorded only the core.
        let digests = [plain.digest(), plain.core().digest()];
        Ok(superseded.is_some_and(|release| digests.contains(&release.digest)))
    }

    /// A listing that is denied looks like one that is empty. Reading one key tells them apart, and
    /// gives the index of the whole store.
    pub(super) async fn check_readable(&self, prefix: &str) -> Result<u64> {
        // Not `.probe`: after a dotted prefix that makes `..`, which Consul 1.21.5 refuses.
        match self.client.get_indexed(&format!("{prefix}_probe")).await {
            Err(ConsulError::Denied(_)) => Err(ConsulError::Denied(format!("reading {prefix}"))),
            other => other.map(|(_, index)| index),
        }
    }
}

/// The plain plugins among these paths and values. It lets a fuzzer in without a server.
#[doc(hidden)]
pub fn plain_plugins(entries: impl Iterator<Item = (String, Vec<u8>)>) -> Listing {
    let prefix: Prefix = "p".parse().expect("it is a valid prefix");
    let entries = entries.zip(1..).map(|((path, value), modified)| Entry {
        key: prefix.key(&path),
        value,
        modified,
        ..Entry::default()
    });
    Catalog::new(
        &prefix,
        entries.collect(),
        &Feed::new(SourceLimits::default(), vec![String::new()], |_| {}),
    )
    .plain
}
