//! The rules of a directory of executables: which files are plugins, and under what names.

use crate::gather::{self, GatherOptions, Gathered, Node, Tree, ignore};
use crate::paths;
use crate::snapshot::Kind;
use crate::source::Listing;
use std::collections::BTreeMap;
use std::io;
use wildmatch::WildMatch;

/// How far below the directory a recursive search goes, which also ends any link loop.
const MAX_DEPTH: usize = 6;

#[derive(Clone, Debug, Default)]
pub(super) struct Filter {
    pub glob: Option<String>,
    pub prefix: Option<String>,
    pub is_recursive: bool,
    /// The one file to take, executable or not, and its plugin's name.
    pub only: Option<(String, String)>,
}

impl Filter {
    /// The paths at and below `folder` that may be plugins.
    pub fn candidates(&self, tree: &mut dyn Tree, folder: &str) -> io::Result<Vec<String>> {
        let mut found = Vec::new();
        let names = tree.list(folder)?;
        if !folder.is_empty() && names.iter().any(|name| name == ignore::OWN_FOLDER_MARK) {
            return Ok(found);
        }
        if let Some((file, _)) = &self.only {
            return Ok(vec![file.clone()]);
        }
        for name in names.into_iter().filter(|name| gather::may_be_plugin(name)) {
            let path = paths::join(folder, &name);
            let may_descend = self.is_recursive && path.split('/').count() <= MAX_DEPTH;
            if may_descend && matches!(tree.probe(&path), Ok(Node::Folder { .. }) | Err(_)) {
                // One that cannot be read is reported, so that the rest of the directory still serves.
                found.extend(self.candidates(tree, &path).unwrap_or_else(|_| vec![path]));
            } else if self.name(&name).is_some() {
                found.push(path);
            }
        }
        Ok(found)
    }

    pub fn gather(&self, tree: &mut dyn Tree, path: &str, options: GatherOptions<'_>) -> Gathered {
        let origin = options.origin;
        match (self.name(paths::file_name(path)), tree.probe(path)) {
            (
                Some(_),
                Ok(Node::File {
                    is_executable: false,
                    ..
                }),
            ) if self.only.is_none() => Gathered::default(),
            // One that cannot be looked at has failed; it is not gone.
            (Some(name), Ok(Node::File { .. }) | Err(_)) => {
                gather::gather_as(tree, path, options, Some((Kind::Executable, name)))
            }
            (Some(name), Ok(Node::Missing | Node::Folder { .. })) if self.only.is_some() => {
                Gathered::note(format!(
                    "{name} is not run, as there is no file {origin}{}",
                    path.escape_debug()
                ))
            }
            (Some(_), Ok(Node::Dangling)) => Gathered::note(format!(
                "{origin}{} is {} and is left out",
                path.escape_debug(),
                gather::DANGLING
            )),
            (_, Ok(Node::Folder { .. }) | Err(_)) if self.is_recursive => {
                let note =
                    |error| format!("cannot look for executables in {origin}{path}: {error}");
                Gathered {
                    notes: Vec::from_iter(tree.list(path).err().map(note)),
                    ..Gathered::default()
                }
            }
            _ => Gathered::default(),
        }
    }

    /// The place, before [`flatten`], of an executable at `path`, if this would find one there.
    pub fn place(&self, path: &str) -> Option<String> {
        let folder = paths::folder_of(path);
        let name = self.name(paths::file_name(path))?;
        (self.is_recursive || folder.is_empty()).then(|| paths::join(folder, name))
    }

    fn name<'a>(&'a self, file: &'a str) -> Option<&'a str> {
        if let Some((only, name)) = &self.only {
            return (file == only).then_some(name);
        }
        if Kind::of_file(file).is_some()
            || file.ends_with(paths::DESCRIPTOR_SET)
            || file.ends_with(paths::MESSAGE_TYPES)
            || self
                .glob
                .as_ref()
                .is_some_and(|glob| !WildMatch::new(glob).matches(file))
        {
            return None;
        }
        let name = match &self.prefix {
            Some(prefix) => file.strip_prefix(prefix)?.trim_start_matches(['-', '_']),
            None => file,
        };
        Some(paths::stem(name))
    }
}

/// Brings every plugin to the top. Where names would clash, their folders become part of them.
pub(super) fn flatten(listing: &mut Listing) {
    let mut counts = BTreeMap::<String, usize>::new();
    for place in listing.plugins.keys() {
        *counts.entry(paths::file_name(place).into()).or_default() += 1;
    }
    for (place, found) in std::mem::take(&mut listing.plugins) {
        let name = match paths::file_name(&place) {
            name if counts[name] == 1 => name.to_owned(),
            _ => place.replace('/', "."),
        };
        match name.parse::<crate::name::Name>() {
            Ok(_) => listing.add(name.into(), found),
            Err(rule) => listing.notes.push(format!("{place:?} is ignored: {rule}")),
        }
    }
}
