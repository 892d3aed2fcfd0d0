//! Finds the plain keys that a push replaces.
//!
//! Left in place they would take over again after `kv import`, which writes them after the release.
//! And writing one of them again would do nothing, as Consul ignores a write of the same value.

use super::catalog::{self, is_plain_key_of};
use super::client::{Entry, Operation};
use super::prefix::Prefix;
use crate::digest::Digest;
use crate::gather::SIGNATURE;
use crate::limits::SourceLimits;
use crate::name::Name;
use crate::snapshot::{File, Snapshot};
use crate::source::Feed;
use crate::{memory, paths};
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

/// The steps that delete a plugin's own plain keys, or `None` if another plugin needs those. Keys
/// outside its own file or folder, such as `_shared/`, always stay.
pub(super) fn deletions(prefix: &Prefix, name: &Name, entries: &[Entry]) -> Option<Vec<Operation>> {
    let keys = BTreeMap::from_iter(
        entries
            .iter()
            .filter_map(|entry| Some((catalog::file_path(prefix, entry)?, entry))),
    );
    // Without a manifest the folder is no plugin, and may hold others.
    let is_crate = keys.contains_key(&*format!("{name}/Cargo.toml"));
    let is_own = |path: &str| {
        if path.contains('/') {
            return is_crate && is_plain_key_of(name, path);
        }
        match path.strip_suffix(SIGNATURE) {
            Some(signed) => signed == &**name || is_plain_key_of(name, signed),
            None => is_plain_key_of(name, path),
        }
    };
    let (own, others): (BTreeMap<_, _>, BTreeMap<_, _>) = keys
        .iter()
        .map(|(path, entry)| (*path, *entry))
        .partition(|(path, _)| is_own(path));
    if own.is_empty() {
        return Some(Vec::new());
    }

    // A node's manifest may take plugins from any folder.
    let mut folders = BTreeSet::from([""]);
    for path in others.keys() {
        folders.extend(path.match_indices('/').map(|(end, _)| &path[..end]));
    }
    folders.retain(|folder| folder.is_empty() || paths::is_inside(folder));
    let feed = Feed::new(
        SourceLimits::NONE,
        folders.into_iter().map(String::from).collect(),
        |_| {},
    );
    let mut before = digests(&keys, &feed);
    before.remove(&**name);
    if before != digests(&others, &feed) {
        return None;
    }

    let files = own.iter().filter(|(path, _)| !path.contains('/'));
    let mut steps = Vec::from_iter(
        files.map(|(_, entry)| Operation::CheckAndDelete(entry.key.clone(), entry.modified)),
    );
    if is_crate {
        // One step, as a crate may have more files than a transaction has steps.
        steps.push(Operation::DeleteTree(prefix.key(&format!("{name}/"))));
    }
    Some(steps)
}

/// Each plugin among these keys, with its digest if it can be read.
fn digests(keys: &BTreeMap<&str, &Entry>, feed: &Feed) -> BTreeMap<Arc<str>, Option<Digest>> {
    let files = keys
        .iter()
        .map(|(path, entry)| (path.to_string(), File::new(&entry.value[..])));
    let plugins = memory::list(files.collect(), feed, "").plugins.into_iter();
    plugins
        .map(|(place, found)| (place, found.as_ref().ok().map(Snapshot::digest)))
        .collect()
}
