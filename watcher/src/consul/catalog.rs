//! Sorts the keys under a prefix into plain files and pushed releases, and decides which form of
//! each plugin is current.

use super::Consul;
use super::client::{Entry, Listed};
use super::error::{ConsulError, Result};
use super::prefix::{POINTER, Prefix};
use super::release::{self, History, Release, WAS_PLAIN_KEYS};
use crate::digest::Digest;
use crate::limits::SourceLimits;
use crate::name::Name;
use crate::snapshot::{File, Kind, Snapshot};
use crate::source::{Feed, Found, Listing};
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

/// The plugins under a prefix. Each is in only one of the two maps: if Consul has both forms, the
/// one written last wins, unless an import merely wrote it last.
pub(super) struct Catalog {
    pub plain: Listing,
    pub pushed: BTreeMap<Name, Release>,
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
        for entry in entries {
            if let Some(name) = pointer_name(prefix, &entry) {
                pointers.push((name, entry));
            } else if let Some(path) = file_path(prefix, &entry) {
                written.insert(path.to_owned(), (entry.created, entry.modified));
                files.insert(path.to_owned(), File::new(&entry.value[..]));
            }
        }
        let mut catalog = Self {
            plain: memory::list(files, feed, prefix.as_str()),
            pushed: BTreeMap::new(),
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

/// The plugin whose current release this key holds, if it is such a key.
fn pointer_name(prefix: &Prefix, entry: &Entry) -> Option<Name> {
    let path = entry.key.strip_prefix(prefix.as_str())?;
    path.strip_suffix(POINTER)?.parse().ok()
}

/// The path of the plain file that this key holds, if it is such a key.
pub(super) fn file_path<'a>(prefix: &Prefix, entry: &'a Entry) -> Option<&'a str> {
    let path = entry.key.strip_prefix(prefix.as_str())?;
    // A key that ends in a slash is a folder, as Consul's web interface makes them.
    let is_folder = path.is_empty() || path.ends_with('/');
    (!is_folder && pointer_name(prefix, entry).is_none()).then_some(path)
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
        let Listed { entries, index } = self.list_prefix().await?;
        Ok((self.deployed_among(entries, limits).await?, index))
    }

    pub(super) async fn list_prefix(&self) -> Result<Listed> {
        let listed = self.client.list(self.prefix.as_str(), None).await?;
        if listed.entries.is_empty() {
            self.check_readable(self.prefix.as_str()).await?;
        }
        Ok(listed)
    }

    pub(super) async fn deployed_among(
        &self,
        entries: Vec<Entry>,
        limits: SourceLimits,
    ) -> Result<BTreeMap<Name, Deployed>> {
        let feed = Feed::new(limits, vec![String::new()], |_| {});
        let Catalog { plain, pushed, .. } = self.catalog(entries, &feed).await?;
        let plain = plain
            .plugins
            .into_iter()
            .filter_map(|(name, found)| Some((name.parse().ok()?, Deployed::Plain(found))));
        let pushed = pushed
            .into_iter()
            .map(|(name, release)| (name, Deployed::Pushed(release)));
        Ok(plain.chain(pushed).collect())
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
