//! Files held in memory, as a tree to gather from and as a source of their own.

use crate::gather::{self, GatherOptions, Node, Purpose, Tree};
use crate::paths;
use crate::snapshot::File;
use crate::source::{Feed, Listing, Source, Watching};
use std::collections::BTreeMap;
use std::io;
use tokio::sync::watch;

pub(crate) type Files = BTreeMap<String, File>;

/// A source whose files the program sets itself. Clones share the files.
#[derive(Clone, Default)]
pub struct Memory(watch::Sender<Files>);

impl Memory {
    /// A source with no files yet.
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds or replaces a file, such as `add.rs` or `greeter/src/lib.rs`.
    pub fn set(&self, path: impl Into<String>, content: impl Into<Vec<u8>>) {
        let file = File::new(content.into());
        self.0.send_modify(|files| {
            files.insert(path.into(), file);
        });
    }

    /// Removes a file.
    pub fn remove(&self, path: &str) {
        self.0
            .send_if_modified(|files| files.remove(path).is_some());
    }
}

impl Source for Memory {
    fn id(&self) -> String {
        "memory".into()
    }

    fn watch(&self, feed: Feed) -> Watching {
        let mut files = self.0.subscribe();
        files.mark_changed();
        Box::pin(async move {
            while files.changed().await.is_ok() {
                let current = files.borrow_and_update().clone();
                feed.listing(list(current, &feed, ""));
            }
        })
    }
}

/// Finds the plugins among `files`, whose paths are untrusted.
pub(crate) fn list(mut files: Files, feed: &Feed, origin: &str) -> Listing {
    let mut listing = Listing::default();
    files.retain(|path, _| {
        let inside = paths::is_inside(path) && path.split('/').count() <= gather::MAX_DEPTH;
        if !inside {
            listing.notes.push(format!(
                "{:?} is ignored: a path may not hold `..`, `.`, `//` or control characters, \
                 start with `/`, or be over 64 deep",
                format!("{origin}{path}")
            ));
        }
        inside
    });
    let options = GatherOptions {
        origin,
        limits: feed.limits(),
        purpose: Purpose::Library,
    };
    for folder in feed.folders() {
        for name in children(&files, folder) {
            if gather::may_be_plugin(&name) {
                let path = paths::join(folder, &name);
                listing.extend(&gather::gather(&mut files, &path, options));
            }
        }
    }
    listing
}

fn below<'a>(files: &'a Files, folder: &str) -> impl Iterator<Item = &'a str> {
    let prefix = match folder {
        "" => String::new(),
        _ => format!("{folder}/"),
    };
    let following = files.range(prefix.clone()..);
    following.map_while(move |(path, _)| path.strip_prefix(&prefix))
}

fn children(files: &Files, folder: &str) -> Vec<String> {
    let first = |rest: &str| rest.split('/').next().map(str::to_owned);
    let mut names: Vec<String> = below(files, folder).filter_map(first).collect();
    names.sort();
    names.dedup();
    names
}

impl Tree for Files {
    fn probe(&mut self, path: &str) -> io::Result<Node> {
        Ok(match self.get(path) {
            _ if below(self, path).next().is_some() => Node::Folder { identity: None },
            Some(file) => Node::File {
                size: file.bytes().len() as u64,
                is_executable: false,
            },
            None => Node::Missing,
        })
    }

    fn list(&mut self, path: &str) -> io::Result<Vec<String>> {
        Ok(children(self, path))
    }

    fn read(&mut self, path: &str, _most: u64) -> io::Result<File> {
        self.get(path)
            .cloned()
            .ok_or(io::ErrorKind::NotFound.into())
    }

    fn locate(&mut self, folder: &str) -> io::Result<String> {
        Ok(paths::join("/", folder))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::digest::Digest;
    use crate::limits::SourceLimits;

    fn check(files: &[(&str, &str)]) -> Listing {
        let files = files
            .iter()
            .map(|(path, text)| (path.to_string(), File::new(text.as_bytes())));
        let feed = Feed::new(SourceLimits::default(), vec![String::new()], |_| {});
        list(files.collect(), &feed, "")
    }

    fn paths_of(listing: &Listing, name: &str) -> Vec<String> {
        let snapshot = listing.plugins[name].as_ref().unwrap();
        snapshot.files().map(|(path, _)| path.to_owned()).collect()
    }

    #[test]
    fn only_plugins_are_listed_and_odd_names_are_noted() {
        let listing = check(&[
            ("a.rs", "a"),
            (".b.rs", ""),
            ("_c.rs", ""),
            ("a.rs~", ""),
            ("notes/x.rs", ""),
            ("target/Cargo.toml", ""),
            ("a b.rs", ""),
            ("../up.rs", ""),
        ]);
        assert_eq!(
            Vec::from_iter(listing.plugins.keys().map(|key| &**key)),
            ["a"]
        );
        assert_eq!(
            listing.plugins["a"].as_ref().unwrap().digest(),
            Digest::of("a")
        );
        assert_eq!(listing.notes.len(), 2, "{:?}", listing.notes);
    }

    #[test]
    fn a_crate_takes_its_path_dependencies_and_its_workspace() {
        let listing = check(&[
            (
                "p/Cargo.toml",
                "[target.'cfg(unix)'.dependencies]\na.path='../_w/a'",
            ),
            ("p/src/target/mod.rs", ""),
            ("p/target/junk", ""),
            ("_w/Cargo.toml", "[workspace.dependencies]\nb.path='b'"),
            ("_w/a/Cargo.toml", "[dependencies]\nb.workspace=true"),
            ("_w/b/Cargo.toml", "[dependencies]\na.path='../a'"),
            ("_w/unused/Cargo.toml", ""),
        ]);
        let expected = [
            // A manifest without an edition means resolver 1, which takes a project record.
            ".replug-project",
            "_w/Cargo.toml",
            "_w/a/Cargo.toml",
            "_w/b/Cargo.toml",
            "p/Cargo.toml",
            "p/src/target/mod.rs",
        ];
        assert_eq!(paths_of(&listing, "p"), expected);
    }

    #[test]
    fn a_missing_dependency_fails_its_plugin() {
        let listing = check(&[("a.rs", "---\n[dependencies]\nx.path='_x'\n---\n")]);
        let error = listing.plugins["a"].as_ref().unwrap_err();
        assert_eq!(error, "path dependency `x`: _x/Cargo.toml does not exist");
    }
}
