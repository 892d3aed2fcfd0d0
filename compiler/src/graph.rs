//! What a build needs to know of a plugin's resolved dependencies.

use crate::layout::Layout;
use cargo_metadata::semver::{Version, VersionReq};
use cargo_metadata::{DependencyKind, Metadata, Node, NodeDep, PackageId};
use replug_watcher::{Digest, package, paths};
use serde::{Deserialize, Serialize};
use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

pub(crate) struct Graph {
    /// The names of the packages that other plugins could use too: those that neither are in the
    /// snapshot nor depend on anything in it.
    pub shared: BTreeSet<String>,
    /// The SDK and the packages that it depends on.
    pub of_sdk: BTreeSet<String>,
    /// The shared packages that the snapshot's code depends on directly.
    pub direct: Vec<DirectDependency>,
    /// The names of the crates that an edit may change, and of those that share the plugin's table of
    /// items: the SDK and what depends on it.
    pub own_crates: BTreeSet<String>,
    /// The dependencies of the snapshot's packages that may have commands of their own.
    pub with_items: Vec<ItemsDependency>,
    /// Whether the library has `tracing` in it.
    pub has_tracing: bool,
}

/// A direct dependency that can be shared through the pool.
pub(crate) struct DirectDependency {
    pub id: PackageId,
    pub name: String,
    /// A digest of the versions and features of the package and its transitive dependencies.
    pub closure: Digest,
}

/// A dependency that uses the SDK.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct ItemsDependency {
    /// The name of the package that lists it.
    pub of: String,
    /// What that package's code calls it.
    pub crate_name: String,
}

type Nodes<'a> = BTreeMap<&'a PackageId, &'a Node>;

impl Graph {
    /// `tree` is the folder of the private copy.
    pub fn new(metadata: &Metadata, tree: &Path) -> Self {
        let nodes = metadata.resolve.iter().flat_map(|resolve| &resolve.nodes);
        let nodes = Nodes::from_iter(nodes.map(|node| (&node.id, node)));
        let packages = BTreeMap::from_iter(metadata.packages.iter().map(|one| (&one.id, one)));
        let name = |id: &PackageId| packages[id].name.to_string();
        // A package in the private copy cannot be shared. That includes vendored crates and
        // patches.
        let is_in_copy = |id: &PackageId| packages[id].manifest_path.starts_with(tree);
        let is_own = |id: &PackageId| {
            reachable(&nodes, [id], |_| true)
                .into_keys()
                .any(is_in_copy)
        };
        let (own, shared): (BTreeSet<_>, BTreeSet<_>) =
            nodes.keys().copied().partition(|id| is_own(id));

        let plugin = metadata
            .resolve
            .as_ref()
            .and_then(|resolve| resolve.root.as_ref());
        let linked = reachable(&nodes, plugin, is_normal);
        let members = linked
            .values()
            .filter(|node| metadata.workspace_members.contains(&node.id));
        let is_sdk = |id: &PackageId| name(id) == package::SDK;
        let uses_sdk = |id: &PackageId| reachable(&nodes, [id], is_normal).into_keys().any(is_sdk);
        let own_crates = linked.keys().filter(|id| own.contains(*id) || uses_sdk(id));
        let own_crates = own_crates.flat_map(|id| &packages[id].targets);
        let mut with_items = Vec::new();
        for member in members.clone() {
            for edge in member.deps.iter().filter(|edge| is_normal(edge)) {
                if nodes[&edge.pkg]
                    .deps
                    .iter()
                    .any(|next| is_normal(next) && is_sdk(&next.pkg))
                {
                    with_items.push(ItemsDependency {
                        of: name(&member.id),
                        crate_name: edge.name.clone(),
                    });
                }
            }
        }
        let edges = members
            .flat_map(|node| &node.deps)
            .filter(|edge| is_normal(edge));
        let direct =
            BTreeSet::from_iter(edges.map(|edge| &edge.pkg).filter(|id| !own.contains(id)));
        let direct = direct.into_iter().map(|id| {
            let closure = reachable(&nodes, [id], |_| true).into_values();
            let features = Vec::from_iter(closure.map(|node| (&node.id, &node.features)));
            DirectDependency {
                id: id.clone(),
                name: name(id),
                closure: Digest::of(format!("{id} {features:?}")),
            }
        });
        let sdk = nodes.keys().copied().filter(|id| is_sdk(id));
        Self {
            shared: &BTreeSet::from_iter(shared.into_iter().map(name))
                - &BTreeSet::from_iter(own.iter().copied().map(name)),
            of_sdk: reachable(&nodes, sdk, |_| true)
                .into_keys()
                .map(name)
                .collect(),
            direct: direct.collect(),
            own_crates: own_crates
                .filter(|target| target.is_lib() || target.is_rlib())
                .map(|target| target.name.replace('-', "_"))
                .collect(),
            with_items,
            has_tracing: linked.values().any(|node| {
                let package = packages[&node.id];
                *package.name == "tracing" && package.features.contains_key("log")
            }),
        }
    }
}

fn is_normal(edge: &NodeDep) -> bool {
    edge.dep_kinds
        .iter()
        .any(|used| used.kind == DependencyKind::Normal)
}

/// The packages reachable from `starts`, inclusive, along the edges that `follows` accepts.
fn reachable<'a, 'b>(
    nodes: &Nodes<'a>,
    starts: impl IntoIterator<Item = &'b PackageId>,
    follows: fn(&NodeDep) -> bool,
) -> Nodes<'a> {
    let mut reached = Nodes::new();
    let mut pending = Vec::from_iter(starts.into_iter().filter_map(|id| nodes.get(id)));
    while let Some(node) = pending.pop() {
        if reached.insert(&node.id, node).is_none() {
            let followed = node.deps.iter().filter(|edge| follows(edge));
            pending.extend(followed.filter_map(|edge| nodes.get(&edge.pkg)));
        }
    }
    reached
}

impl ItemsDependency {
    /// The notice for one that no code names. rustc leaves such a crate out, with its commands.
    pub fn notice_if_unused(&self, layout: &Layout<'_>) -> Option<String> {
        let Self { of, crate_name } = self;
        let package = layout.packages.iter().find(|package| package.name == *of)?;
        let names_it = |code: &[u8]| {
            let code = String::from_utf8_lossy(code);
            let lines = code
                .lines()
                .filter(|line| !line.trim_start().starts_with("//"));
            let mut words =
                lines.flat_map(|line| line.split(|c: char| !c.is_alphanumeric() && c != '_'));
            words.any(|word| word == crate_name)
        };
        let mut sources = layout
            .files
            .iter()
            .filter(|(path, _)| path.ends_with(".rs") && paths::is_within(path, &package.folder));
        (!sources.any(|(_, code)| names_it(code))).then(|| {
            format!("{crate_name} is listed as a dependency but never used, so its commands and hooks are left out: write `use {crate_name} as _;`")
        })
    }
}

/// A notice that names each package resolved to a later version than the lock file `given` has.
pub(crate) fn lock_mismatch_notice(metadata: &Metadata, given: &str) -> Option<String> {
    let lock: toml::Table = given.parse().ok()?;
    let mut locked = Vec::new();
    for entry in lock.get("package")?.as_array()? {
        let version: Version = entry.get("version")?.as_str()?.parse().ok()?;
        locked.push((entry.get("name")?.as_str()?, version));
    }
    let mut moved = Vec::new();
    for package in metadata
        .packages
        .iter()
        .filter(|package| package.source.is_some())
    {
        let mut versions = locked.iter().filter(|(name, _)| **package.name == **name);
        let is_kept = versions
            .clone()
            .any(|(_, version)| *version == package.version);
        let replaced = versions.find(|(_, old)| {
            VersionReq::parse(&old.to_string()).is_ok_and(|same| same.matches(&package.version))
        });
        if let Some((name, old)) = replaced.filter(|_| !is_kept) {
            moved.push(format!("{name} {} instead of {old}", package.version));
        }
    }
    (!moved.is_empty()).then(|| {
        format!(
            "it is built with {}, as a manifest or the SDK rules out what Cargo.lock has: run \
             `cargo update` on that",
            moved.join(", ")
        )
    })
}

/// A lock file with no other packages than `names`.
pub(crate) fn filter_lock_file(lock: &str, names: &BTreeSet<String>) -> String {
    let mut lock: toml::Table = lock.parse().unwrap_or_default();
    lock.remove("patch");
    if let Some(toml::Value::Array(entries)) = lock.get_mut("package") {
        let name = |entry: &toml::Value| Some(entry.get("name")?.as_str()?.to_owned());
        entries.retain(|entry| name(entry).is_some_and(|name| names.contains(&name)));
    }
    lock.to_string()
}
