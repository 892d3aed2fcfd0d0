//! What is wrong in a fleet, with the nodes that have the same problem grouped together.

use super::view::{Mark, Node, PluginState};
use replug_core::{Digest, Name};
use serde::Serialize;
use std::cmp::Reverse;
use std::collections::BTreeMap;

/// One problem, and all the nodes that have it.
#[derive(Serialize)]
pub struct Exception {
    pub mark: Mark,
    /// Each of the nodes has the problem with each of these. Empty if the problem is the node's
    /// own, such as that it cannot read Consul.
    pub plugins: Vec<Name>,
    /// In the words of the first node.
    pub reason: Option<String>,
    pub nodes: Vec<String>,
    /// The different digests that these nodes serve of the first plugin.
    #[serde(skip)]
    pub serving: Vec<Option<Digest>>,
}

/// Every problem of these nodes and their plugins, the worst first.
pub fn all(nodes: &[Node]) -> Vec<Exception> {
    let mut groups = Groups::default();
    for node in nodes {
        if let Some(error) = &node.error {
            groups.add(node, Mark::Warning, None, Some(error));
        }
    }
    groups.add_plugins(nodes, |plugin| plugin.mark() != Mark::Current);
    groups.sorted()
}

/// The problems of the plugins for which `is_wanted` holds, the worst first.
pub fn of_plugins(nodes: &[Node], is_wanted: impl Fn(&PluginState) -> bool) -> Vec<Exception> {
    let mut groups = Groups::default();
    groups.add_plugins(nodes, is_wanted);
    groups.sorted()
}

/// The mark, the plugin and the first lines of the reason.
type GroupKey<'a> = (Mark, Option<&'a Name>, Vec<&'a str>);

#[derive(Default)]
struct Groups<'a>(BTreeMap<GroupKey<'a>, Exception>);

impl<'a> Groups<'a> {
    fn add_plugins(&mut self, nodes: &'a [Node], is_wanted: impl Fn(&PluginState) -> bool) {
        for node in nodes {
            for (name, plugin) in node.plugins.iter().filter(|(_, plugin)| is_wanted(plugin)) {
                let reason = plugin.error.as_deref().or(plugin.note);
                let group = self.add(node, plugin.mark(), Some(name), reason);
                if !group.serving.contains(&plugin.serving) {
                    group.serving.push(plugin.serving);
                }
            }
        }
    }

    fn add(
        &mut self,
        node: &Node,
        mark: Mark,
        plugin: Option<&'a Name>,
        reason: Option<&'a str>,
    ) -> &mut Exception {
        // Two lines hold an error's message and its place. What follows, such as a backtrace, may
        // differ between nodes that have the same problem.
        let opening = Vec::from_iter(reason.unwrap_or_default().lines().take(2));
        let entry = self.0.entry((mark, plugin, opening));
        let group = entry.or_insert_with(|| Exception {
            mark,
            plugins: Vec::from_iter(plugin.cloned()),
            reason: reason.map(String::from),
            nodes: Vec::new(),
            serving: Vec::new(),
        });
        group.nodes.push(node.node.clone());
        group
    }

    fn sorted(self) -> Vec<Exception> {
        // A node that is starting has the same to say of all its plugins, which makes one group.
        let mut merged = BTreeMap::new();
        for ((mark, plugin, opening), group) in self.0 {
            merged
                .entry((mark, plugin.is_some(), opening, group.nodes.clone()))
                .and_modify(|first: &mut Exception| first.plugins.extend(plugin.cloned()))
                .or_insert(group);
        }
        let mut groups = Vec::from_iter(merged.into_values());
        groups.sort_by_key(|group| (group.mark, Reverse(group.nodes.len())));
        groups
    }
}
