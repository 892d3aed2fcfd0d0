//! Sorts the keys under a prefix into plain files and pushed releases, and decides which form of
//! each plugin is current.

use super::Consul;
use super::client::Entry;
use super::error::{ConsulError, Result};
use super::prefix::{POINTER, Prefix};
use super::release::{self, Release};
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
/// one written last wins.
pub(super) struct Catalog {
    pub plain: Listing,
    pub pushed: BTreeMap<Name, Release>,
}

impl Catalog {
    pub fn new(prefix: &Prefix, entries: Vec<Entry>, feed: &Feed) -> Self {
        let (mut files, mut written, mut pointers) = (BTreeMap::new(), BTreeMap::new(), Vec::new());
        for entry in entries {
            let Some(path) = entry.key.strip_prefix(prefix.as_str()) else {
                continue;
            };
            match path
                .strip_suffix(POINTER)
                .and_then(|name| name.parse::<Name>().ok())
            {
                Some(name) => pointers.push((name, entry)),
                // A key that ends in a slash is a folder, as Consul's web interface makes them.
                None if path.is_empty() || path.ends_with('/') => {}
                None => {
                    written.insert(path.to_owned(), entry.modified);
                    files.insert(path.to_owned(), File::new(entry.value));
                }
            }
        }
        let mut catalog = Self {
            plain: memory::list(files, feed, prefix.as_str()),
            pushed: BTreeMap::new(),
        };
        for (name, pointer) in pointers {
            let is_own = |path: &&String| is_plain_key_of(&name, path);
            let newest = written
                .iter()
                .filter(|(path, _)| is_own(path))
                .map(|(_, index)| *index)
                .max();
            if newest > Some(pointer.modified) && catalog.plain.plugins.contains_key(&*name) {
                catalog.plain.notes.push(format!(
                    "the pushed {name} is overridden by newer plain keys"
                ));
                continue;
            }
            catalog.plain.plugins.remove(&*name);
            catalog.plain.cores.remove(&*name);
            match release::decode(&pointer.key, &pointer.value) {
                Ok(release) => {
                    catalog.pushed.insert(name, release);
                }
                Err(error) => {
                    catalog
                        .plain
                        .plugins
                        .insert((*name).into(), Err(error.to_string()));
                }
            }
        }
        catalog
    }
}

fn is_plain_key_of(name: &str, path: &str) -> bool {
    match path.split_once('/') {
        Some((folder, _)) => folder == name,
        None => Kind::of_file(path).is_some() && paths::stem(path) == name,
    }
}

impl Consul {
    /// Every plugin under the prefix, and the index at which that was so.
    #[doc(hidden)]
    pub async fn deployed(&self, limits: SourceLimits) -> Result<(BTreeMap<Name, Deployed>, u64)> {
        let listed = self.client.list(self.prefix.as_str(), None).await?;
        if listed.entries.is_empty() {
            self.check_readable(self.prefix.as_str()).await?;
        }
        let feed = Feed::new(limits, vec![String::new()], |_| {});
        let Catalog { plain, pushed } = Catalog::new(&self.prefix, listed.entries, &feed);
        let plain = plain
            .plugins
            .into_iter()
            .filter_map(|(name, found)| Some((name.parse().ok()?, Deployed::Plain(found))));
        let pushed = pushed
            .into_iter()
            .map(|(name, release)| (name, Deployed::Pushed(release)));
        Ok((plain.chain(pushed).collect(), listed.index))
    }

    /// A listing that is denied looks like one that is empty. Reading one key tells them apart.
    pub(super) async fn check_readable(&self, prefix: &str) -> Result<()> {
        match self.client.get(&format!("{prefix}.probe")).await {
            Err(ConsulError::Denied(_)) => Err(ConsulError::Denied(format!("reading {prefix}"))),
            other => other.map(drop),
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
    });
    Catalog::new(
        &prefix,
        entries.collect(),
        &Feed::new(SourceLimits::default(), vec![String::new()], |_| {}),
    )
    .plain
}
