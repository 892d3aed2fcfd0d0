//! The flags that narrow `replug fleet` to some nodes, plugins or states.

use crate::fleet::view::{Fleet, Mark};
use wildmatch::WildMatch;

#[derive(clap::Args)]
pub struct Filter {
    /// Show only these nodes. `*` and `?` are wildcards
    #[arg(long, value_name = "NAME")]
    node: Vec<String>,
    /// Show only these plugins. `*` and `?` are wildcards
    #[arg(long, value_name = "NAME", value_delimiter = ',')]
    plugin: Vec<String>,
    /// Show only what is in these states
    #[arg(long, value_name = "STATE", value_delimiter = ',', ignore_case = true)]
    state: Vec<Mark>,
}

impl Filter {
    pub fn is_empty(&self) -> bool {
        self.node.is_empty() && self.plugin.is_empty() && self.state.is_empty()
    }

    pub fn apply(&self, fleet: Fleet) -> Fleet {
        if self.is_empty() {
            return fleet;
        }
        let (node_names, plugin_names) = (Patterns::new(&self.node), Patterns::new(&self.plugin));
        let is_wanted = |mark| self.state.is_empty() || self.state.contains(&mark);
        let (mut plugins, mut nodes) = (fleet.plugins, fleet.nodes);
        plugins.retain(|name, _| plugin_names.allow(name));
        nodes.retain(|node| node_names.allow(&node.node) || node_names.allow(node.given_name()));
        for node in &mut nodes {
            node.plugins
                .retain(|name, plugin| plugin_names.allow(name) && is_wanted(plugin.mark()));
        }
        // A node with no plugin left stays only if it is itself what was asked for.
        nodes.retain(|node| {
            let is_match =
                self.state.is_empty() || node.error.is_some() && is_wanted(Mark::Warning);
            !node.plugins.is_empty() || (self.plugin.is_empty() && is_match)
        });
        if !self.state.is_empty() {
            plugins.retain(|name, _| nodes.iter().any(|node| node.plugins.contains_key(name)));
        }
        let mut rollouts = fleet.rollouts;
        rollouts.retain(|rollout| {
            rollout
                .candidates
                .keys()
                .any(|name| plugin_names.allow(name))
        });
        Fleet::new(plugins, nodes, rollouts)
    }
}

/// Names with wildcards. With none, every name is allowed.
struct Patterns(Vec<WildMatch>);

impl Patterns {
    fn new(patterns: &[String]) -> Self {
        Self(patterns.iter().map(|text| WildMatch::new(text)).collect())
    }

    fn allow(&self, name: &str) -> bool {
        self.0.is_empty() || self.0.iter().any(|pattern| pattern.matches(name))
    }
}
