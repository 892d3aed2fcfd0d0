//! The key layout: builds the name of every key that replug uses in Consul.

use crate::digest::Digest;
use crate::name::Name;
use crate::paths;
use crate::source::Reason;
use std::str::FromStr;

/// Ends the key that says which pushed version of a plugin is current.
pub(super) const POINTER: &str = ".replug";
/// Ends the key of a roll-out. To replug 0.1.0 it is a file of no known kind.
pub(super) const ROLLOUT: &str = ".replug-canary";

/// A watched prefix, with its closing `/` or `.`: Consul compares plain strings, so `p` alone
/// would also list `p2/other.rs`.
#[derive(Clone, Debug)]
pub(super) struct Prefix(String);

impl FromStr for Prefix {
    type Err = Reason;

    fn from_str(text: &str) -> Result<Self, Reason> {
        let bare = text.trim_matches('/');
        if !paths::is_inside(bare) {
            return Err(format!(
                "{text:?} is not a key prefix: write one such as app/plugins"
            ));
        }
        Ok(Self(if text.ends_with('.') {
            bare.into()
        } else {
            format!("{bare}/")
        }))
    }
}

impl Prefix {
    pub fn as_str(&self) -> &str {
        &self.0
    }

    pub fn key(&self, path: &str) -> String {
        format!("{}{path}", self.0)
    }

    pub fn pointer(&self, name: &Name) -> String {
        format!("{}{name}{POINTER}", self.0)
    }

    pub fn rollout(&self, first_plugin: &Name) -> String {
        format!("{}{first_plugin}{ROLLOUT}", self.0)
    }

    pub fn history(&self, name: &Name) -> String {
        format!("{}history/{name}", self.metadata_root())
    }

    pub fn chunks(&self, name: &Name) -> String {
        format!("{}chunks/{name}/", self.metadata_root())
    }

    pub fn chunk(&self, name: &Name, digest: Digest) -> String {
        format!("{}{digest}", self.chunks(name))
    }

    /// Among the chunks, so that the first release's policies cover it and its `rm` deletes it.
    pub fn compressed_chunk(&self, name: &Name, digest: Digest) -> String {
        format!("{}.zlib", self.chunk(name, digest))
    }

    pub fn report(&self, node: &str, instance: &str) -> String {
        let is_safe = |c: char| c.is_ascii_alphanumeric() || "._-".contains(c);
        let name = format!("{node}.{instance}").replace(|c| !is_safe(c), "_");
        // Consul 1.21.5 refuses a key with `..` in it.
        format!("{}{}", self.nodes(), name.replace("..", "__"))
    }

    /// The folder of one scheduled function's keys.
    pub fn schedule(&self, plugin: &Name, function: &str) -> String {
        // A plugin that is not written in Rust may call a function anything.
        let function = function.replace(|c: char| !c.is_alphanumeric(), "_");
        format!("{}schedules/{plugin}/{function}/", self.metadata_root())
    }

    pub fn nodes(&self) -> String {
        format!("{}nodes/", self.metadata_root())
    }

    /// Next to the prefix but not under it, so that a write here wakes no watcher.
    fn metadata_root(&self) -> String {
        match self.0.split_at(self.0.len() - 1) {
            (folder, "/") => format!("{folder}.replug/v1/"),
            (dotted, _) => format!("{dotted}-replug/v1/"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::Prefix;

    #[test]
    fn a_prefix_is_a_folder_unless_it_ends_in_a_dot() {
        for (given, watched, nodes) in [
            ("a/p", "a/p/", "a/p.replug/v1/nodes/"),
            ("/a/p/", "a/p/", "a/p.replug/v1/nodes/"),
            ("my.plugins.", "my.plugins.", "my.plugins-replug/v1/nodes/"),
        ] {
            let prefix: Prefix = given.parse().unwrap();
            assert_eq!((prefix.as_str(), &*prefix.nodes()), (watched, nodes));
        }
        for bad in ["", "/", "a/../b", "a//b", "."] {
            assert!(bad.parse::<Prefix>().is_err(), "{bad}");
        }
    }
}
