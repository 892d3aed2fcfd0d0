//! The rules of a source's layout: what is a plugin, and which files belong to it.
//!
//! A plugin is read in two steps. `packages` takes its own files and its path dependencies.
//! `project` then adds what else decides its build: the workspace, cargo's config, the toolchain
//! file and what `include` names.

mod configs;
mod differences;
mod exclude;
pub(crate) mod ignore;
mod include;
mod packages;
mod project;
mod reader;

use crate::limits::SourceLimits;
use crate::name::Name;
use crate::paths;
use crate::snapshot::{File, Kind, Snapshot};
use crate::source::{Found, Reason};
use reader::Reader;
use std::io;
use std::sync::Arc;
use toml::{Table, Value};

pub(crate) const SIGNATURE: &str = ".minisig";
const MAX_SIGNATURE_SIZE: u64 = 16 << 10;
pub(crate) const MAX_DEPTH: usize = 64;
/// Describes a [`Node::Dangling`] in a message.
pub(crate) const DANGLING: &str = "a link to something that is missing";

/// Files on a disk or in memory, by their path from the source's top.
pub(crate) trait Tree {
    fn probe(&mut self, path: &str) -> io::Result<Node>;
    /// The names in a folder.
    fn list(&mut self, path: &str) -> io::Result<Vec<String>>;
    /// Learns that a change to some names in this folder does not matter.
    fn exclude(&mut self, _path: &str, _is_excluded: IsExcluded) {}
    /// Reads at most `max_size` bytes.
    fn read(&mut self, path: &str, max_size: u64) -> io::Result<File>;
    /// Where a folder is, as an absolute path free of links.
    fn locate(&mut self, folder: &str) -> io::Result<String>;
}

/// Tests a name in one folder.
pub(crate) type IsExcluded = Box<dyn Fn(&str) -> bool + Send>;

pub(crate) enum Node {
    Missing,
    /// A link whose target is missing.
    Dangling,
    File {
        size: u64,
        is_executable: bool,
    },
    /// The identity is the device and inode, for detecting link loops. A tree without links has
    /// none.
    Folder {
        identity: Option<(u64, u64)>,
    },
    /// Something that must not be read, such as a FIFO. The text describes it for a message.
    Unsupported(&'static str),
}

/// What a plugin is read for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    /// To build its library.
    Library,
    /// To run its unit tests, which need its dev-dependencies too.
    Tests,
}

/// How to read an entry.
#[derive(Clone, Copy)]
pub(crate) struct GatherOptions<'a> {
    /// What a person would put before the entry's path.
    pub origin: &'a str,
    pub limits: SourceLimits,
    pub purpose: Purpose,
}

/// What one entry of a folder turned out to be.
#[derive(Default)]
pub(crate) struct Gathered {
    /// Its place in the listing and its source, if it is a plugin.
    pub plugin: Option<(Arc<str>, Found)>,
    /// Its core, if only the project around it cannot be read.
    pub core: Option<Snapshot>,
    pub notes: Vec<String>,
}

impl Gathered {
    pub fn note(note: String) -> Self {
        Self {
            notes: vec![note],
            ..Self::default()
        }
    }
}

/// Whether an entry with this name deserves a closer look.
pub(crate) fn may_be_plugin(name: &str) -> bool {
    !ignore::is_ignored(name)
        && !name.starts_with('_')
        && name != "target"
        && !name.ends_with(SIGNATURE)
}

/// Reads the entry at `path`.
pub(crate) fn gather(tree: &mut dyn Tree, path: &str, options: GatherOptions<'_>) -> Gathered {
    gather_as(tree, path, options, None)
}

/// As [`gather`], for an entry whose kind and name may be known already.
pub(crate) fn gather_as(
    tree: &mut dyn Tree,
    path: &str,
    options: GatherOptions<'_>,
    known: Option<(Kind, &str)>,
) -> Gathered {
    let (folder, entry) = (paths::folder_of(path), paths::file_name(path));
    let origin = match folder {
        "" => options.origin.to_owned(),
        _ => format!("{}{folder}/", options.origin),
    };
    let mut reader = Reader::new(
        tree,
        folder,
        GatherOptions {
            origin: &origin,
            ..options
        },
    );
    if let Some(tool) = ignore::left_by(entry) {
        if let Ok(Node::Missing) = reader.probe(entry) {
            return Gathered::default();
        }
        return Gathered::note(ignore::leftover_note(&reader.show(entry), tool));
    }
    let named = |kind| match kind {
        Kind::Crate => (kind, entry),
        _ => (kind, paths::stem(entry)),
    };
    let Some((kind, stem)) = known.or_else(|| classify(&mut reader, entry).map(named)) else {
        return Gathered {
            notes: reader.notes,
            ..Gathered::default()
        };
    };
    if let Err(rule) = stem.parse::<Name>() {
        return Gathered::note(format!(
            "{origin}{} is ignored: {rule}",
            entry.escape_debug()
        ));
    }
    let (found, core) = match read_core(&mut reader, kind, entry) {
        Ok(core) => match add_project(&mut reader, &core) {
            Ok(whole) => (Ok(whole), None),
            Err(reason) => (Err(reason), Some(core)),
        },
        Err(reason) => (Err(reason), None),
    };
    Gathered {
        plugin: Some((paths::join(folder, stem).into(), found)),
        core,
        notes: reader.notes,
    }
}

/// What kind of plugin the entry is, if it is known to be one. What leaves that open gets a note.
fn classify(reader: &mut Reader<'_>, entry: &str) -> Option<Kind> {
    // A root-owned `lost+found` could not be a plugin, even if it could be read.
    let has_valid_name = entry.parse::<Name>().is_ok();
    let manifest = format!("{entry}/Cargo.toml");
    match reader.probe(entry) {
        Ok(Node::Missing) => None,
        Ok(Node::Dangling) => {
            reader.note_skipped(entry, DANGLING);
            None
        }
        Ok(Node::Folder { .. }) => match reader.probe(&manifest) {
            Ok(Node::Missing) => None,
            Ok(Node::Dangling) => {
                reader.note_skipped(&manifest, DANGLING);
                None
            }
            Err(_) if !has_valid_name => None,
            _ => Some(Kind::Crate),
        },
        Err(reason) if Kind::of_file(entry).is_none() && has_valid_name => {
            let note = format!("{reason}; if it is a plugin, it loads once it can be read");
            reader.notes.push(note);
            None
        }
        _ => Kind::of_file(entry),
    }
}

fn read_core(reader: &mut Reader<'_>, kind: Kind, entry: &str) -> Found {
    match kind {
        Kind::Crate => reader.add_package(entry, packages::Role::Plugin)?,
        Kind::File => {
            reader.add_file(entry)?;
            reader.add_exclusions(entry)?;
            reader.add_dependencies(entry)?;
        }
        Kind::Prebuilt => reader.add_file(entry)?,
        Kind::Executable => {
            reader.add_file(entry)?;
            for suffix in [paths::DESCRIPTOR_SET, paths::MESSAGE_TYPES] {
                let path = format!("{entry}{suffix}");
                if !matches!(reader.probe(&path)?, Node::Missing) {
                    reader.add_file(&path)?;
                }
            }
        }
    }
    let snapshot = reader.snapshot(kind, entry)?;
    Ok(match signature(reader, entry) {
        Ok(signature) => snapshot.with_signature(signature.as_deref()),
        Err(reason) => {
            let snapshot = snapshot.with_signature_error(Some(&reason));
            reader.notes.push(reason);
            snapshot
        }
    })
}

fn add_project(reader: &mut Reader<'_>, core: &Snapshot) -> Found {
    if matches!(core.kind(), Kind::Prebuilt | Kind::Executable) {
        return Ok(core.clone());
    }
    reader.add_project(&core.main_file().0)?;
    Ok(reader
        .snapshot(core.kind(), core.entry())?
        .with_signature(core.signature())
        .with_signature_error(core.signature_error()))
}

/// The list `key` of `[package.metadata.replug]`, which is empty if it is absent. `None` if it is
/// something else than a list of texts.
fn declared_list<'a>(manifest: &'a Table, key: &str) -> Option<Vec<&'a str>> {
    let package = manifest.get("package");
    match package.and_then(|package| package.get("metadata")?.get("replug")?.get(key)) {
        Some(listed) => listed.as_array()?.iter().map(Value::as_str).collect(),
        None => Some(Vec::new()),
    }
}

/// The entry's signature, if it has one. Whether the text makes sense is for its verifier to say.
fn signature(reader: &mut Reader<'_>, entry: &str) -> Result<Option<String>, Reason> {
    let path = format!("{entry}{SIGNATURE}");
    let Some(file) = reader.peek(&path, MAX_SIGNATURE_SIZE)? else {
        return Ok(None);
    };
    let text = crate::text::decode(file.bytes());
    let text = text.unwrap_or_else(|_| String::from_utf8_lossy(file.bytes()));
    Ok(Some(text.into_owned()))
}
