//! One version of one plugin's source: all its files, in memory, named by their content.

use crate::digest::Digest;
use crate::gather::ignore;
use crate::{paths, project, sealed};
use std::borrow::Cow;
use std::collections::{BTreeMap, BTreeSet};
use std::os::fd::OwnedFd;
use std::sync::Arc;

/// Every file that a plugin is built from, as it was at one moment. Cheap to clone.
#[derive(Clone)]
pub struct Snapshot {
    kind: Kind,
    entry: Arc<str>,
    files: Arc<BTreeMap<String, File>>,
    digest: Digest,
    origin: Arc<str>,
    lock: Option<Arc<str>>,
    signature: Option<Arc<str>>,
    signature_error: Option<Arc<str>>,
    revision: Digest,
    core: Arc<CoreDifference>,
}

/// How a snapshot differs from its core: the plugin's own files and its path dependencies, with
/// nothing of the project around them. replug 0.1.0 pinned and signed the core, and those stay valid.
///
/// This is not itself signed, and need not be: tampering with it yields a core whose digest matches
/// no pin or signature.
#[derive(Clone, Debug, Default, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub(crate) struct CoreDifference {
    /// The snapshot's files that the core lacks.
    pub added: BTreeSet<String>,
    /// The digests of files that replug 0.1.0 included in a snapshot, although no build uses them.
    pub omitted: BTreeMap<String, Digest>,
}

/// Why a set of files is not a [`Snapshot`].
#[derive(Debug, thiserror::Error)]
pub enum InvalidSnapshot {
    /// This path is not allowed.
    #[error("{0:?} cannot be the path of a plugin's file")]
    BadPath(String),
    /// The main file is missing, or does not fit the plugin's kind.
    #[error("{0:?} is not among the plugin's files")]
    NoMainFile(String),
}

/// The form of a plugin's source.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Kind {
    /// One Rust file, perhaps with frontmatter.
    File,
    /// A folder with a `Cargo.toml`.
    Crate,
    /// A shared library that is already built.
    Prebuilt,
    /// A program or script in any language.
    Executable,
}

impl Kind {
    /// What a file of this name is, at the top of a source.
    pub(crate) fn of_file(name: &str) -> Option<Self> {
        match name.rsplit_once('.')?.1 {
            "rs" => Some(Self::File),
            "so" => Some(Self::Prebuilt),
            _ => None,
        }
    }
}

/// The content of a file.
#[derive(Clone)]
pub struct File {
    content: Content,
    digest: Digest,
}

#[derive(Clone)]
enum Content {
    Heap(Arc<[u8]>),
    Library(Arc<sealed::Library>),
}

impl File {
    pub(crate) fn new(bytes: impl Into<Arc<[u8]>>) -> Self {
        let bytes = bytes.into();
        Self {
            digest: Digest::of(&bytes),
            content: Content::Heap(bytes),
        }
    }

    /// Moves a library off the heap. If that fails, it stays there.
    fn seal(&mut self, name: &str) {
        if let Content::Heap(bytes) = &self.content
            && let Ok(library) = sealed::Library::new(name, bytes)
        {
            self.content = Content::Library(Arc::new(library));
        }
    }

    /// Its bytes, exactly as stored.
    pub fn bytes(&self) -> &[u8] {
        match &self.content {
            Content::Heap(bytes) => bytes,
            Content::Library(library) => &library.bytes,
        }
    }

    /// The [sealed](crate::sealed) file that holds a prebuilt library, if one does.
    #[doc(hidden)]
    pub fn sealed(&self) -> Option<Arc<OwnedFd>> {
        match &self.content {
            Content::Heap(_) => None,
            Content::Library(library) => Some(library.file.clone()),
        }
    }

    /// Says that its bytes will not be read again soon.
    #[doc(hidden)]
    pub fn release_pages(&self) {
        if let Content::Library(library) = &self.content {
            library.release_pages();
        }
    }

    /// Their SHA-256.
    pub fn digest(&self) -> Digest {
        self.digest
    }
}

impl Snapshot {
    pub(crate) fn new(
        kind: Kind,
        entry: &str,
        mut files: BTreeMap<String, File>,
    ) -> Result<Self, InvalidSnapshot> {
        if let Some(path) = files.keys().find(|path| !paths::is_valid(path)) {
            return Err(InvalidSnapshot::BadPath(path.clone()));
        }
        let main = main_file(kind, entry);
        let is_valid_entry = paths::is_inside(entry)
            && !entry.contains('/')
            && (kind == Kind::Crate || Kind::of_file(entry).unwrap_or(Kind::Executable) == kind);
        let Some(main_content) = files.get(&main).filter(|_| is_valid_entry) else {
            return Err(InvalidSnapshot::NoMainFile(main));
        };
        let digest = match files.len() {
            1 if kind != Kind::Crate => main_content.digest,
            _ => Digest::of(sha256sum_listing(digests(&files))),
        };
        if kind == Kind::Prebuilt
            && let Some(library) = files.get_mut(&main)
        {
            library.seal(paths::stem(entry));
        }
        let (entry, files) = (entry.into(), Arc::new(files));
        Ok(Self {
            kind,
            entry,
            files,
            digest,
            origin: "".into(),
            lock: None,
            signature: None,
            signature_error: None,
            revision: digest,
            core: Arc::default(),
        }
        .with_lock(None))
    }

    /// The snapshot that a source with this library in it would give.
    #[doc(hidden)]
    pub fn prebuilt(name: &crate::name::Name, library: &[u8]) -> Self {
        let entry = paths::library(name);
        Self::new(
            Kind::Prebuilt,
            &entry,
            [(entry.clone(), File::new(library))].into(),
        )
        .expect("a name makes a valid path")
    }

    /// The SHA-256 of a lone file, or else of the `sha256sum` listing of all files.
    pub fn digest(&self) -> Digest {
        self.digest
    }

    /// Its form.
    pub fn kind(&self) -> Kind {
        self.kind
    }

    /// The file or folder that is the plugin, such as `add.rs` or `greeter`.
    pub fn entry(&self) -> &str {
        &self.entry
    }

    /// All files, sorted by their path from the folder that holds the entry.
    pub fn files(&self) -> impl ExactSizeIterator<Item = (&str, &File)> {
        self.files.iter().map(|(path, file)| (path.as_str(), file))
    }

    /// One file by its path.
    pub fn file(&self, path: &str) -> Option<&File> {
        self.files.get(path)
    }

    /// What to put before a path to tell a person where the file is, such as `plugins/`.
    pub fn origin(&self) -> &str {
        &self.origin
    }

    #[doc(hidden)]
    pub fn with_origin(mut self, origin: &str) -> Self {
        self.origin = origin.into();
        self
    }

    /// The file that describes the plugin: its `Cargo.toml`, or the entry itself.
    #[doc(hidden)]
    pub fn main_file(&self) -> (String, &File) {
        let path = main_file(self.kind, &self.entry);
        let file = &self.files[&path];
        (path, file)
    }

    /// A digest of everything in the snapshot that affects a build: the files, the entry and the
    /// lock file.
    #[doc(hidden)]
    pub fn revision(&self) -> Digest {
        self.revision
    }

    /// The dependency versions that its publisher resolved. They are no part of the digest.
    #[doc(hidden)]
    pub fn lock(&self) -> Option<&str> {
        self.lock.as_deref()
    }

    #[doc(hidden)]
    pub fn with_lock(mut self, lock: Option<&str>) -> Self {
        let locked = Digest::of(lock.unwrap_or_default());
        self.revision = Digest::of(format!("{} {locked} {}", self.digest, self.entry));
        self.lock = lock.map(Into::into);
        self
    }

    /// The text of `ENTRY.minisig`, unverified. It is no part of the digest.
    #[doc(hidden)]
    pub fn signature(&self) -> Option<&str> {
        self.signature.as_deref()
    }

    /// The signature's timestamp, unverified. A new signature must be dated later than this.
    #[doc(hidden)]
    pub fn signed_at(&self) -> Option<u64> {
        let comment = self
            .signature()?
            .lines()
            .nth(2)?
            .strip_prefix("trusted comment: ")?;
        comment
            .split('\t')
            .find_map(|field| field.strip_prefix("timestamp:")?.parse().ok())
    }

    #[doc(hidden)]
    pub fn with_signature(mut self, signature: Option<&str>) -> Self {
        self.signature = signature.map(Into::into);
        self
    }

    /// Why it cannot be told whether it is signed, if so. That matters only where it must be.
    #[doc(hidden)]
    pub fn signature_error(&self) -> Option<&str> {
        self.signature_error.as_deref()
    }

    pub(crate) fn with_signature_error(mut self, reason: Option<&str>) -> Self {
        self.signature_error = reason.map(Into::into);
        self
    }

    /// What a signature is made over: the lone file, or the listing, which a last line
    /// `lock SHA256` extends to any lock file.
    #[doc(hidden)]
    pub fn signed_content(&self) -> Cow<'_, [u8]> {
        if self.lock.is_none() && self.files.len() == 1 && self.kind != Kind::Crate {
            return self.main_file().1.bytes().into();
        }
        self.with_lock_line(sha256sum_listing(digests(&self.files)))
            .into()
    }

    fn with_lock_line(&self, mut listing: String) -> Vec<u8> {
        if let Some(lock) = &self.lock {
            listing.push_str(&format!("lock {}\n", Digest::of(&**lock)));
        }
        listing.into_bytes()
    }

    pub(crate) fn core_difference(&self) -> &CoreDifference {
        &self.core
    }

    pub(crate) fn with_core(mut self, core: CoreDifference) -> Self {
        self.core = Arc::new(core);
        self
    }

    /// The plugin's own files and its path dependencies, without the project around them.
    #[doc(hidden)]
    pub fn core(&self) -> Self {
        let mut files = BTreeMap::clone(&self.files);
        let main = main_file(self.kind, &self.entry);
        files.retain(|path, _| {
            *path == main || !(path == project::FILE || self.core.added.contains(path))
        });
        Self::new(self.kind, &self.entry, files)
            .expect("it has the main file, and only valid paths")
            .with_core(CoreDifference {
                added: BTreeSet::new(),
                omitted: self.core.omitted.clone(),
            })
            .with_origin(&self.origin)
            .with_lock(self.lock())
            .with_signature(self.signature())
            .with_signature_error(self.signature_error())
    }

    /// Like [`signed_content`](Self::signed_content), but with the omitted files that replug 0.1.0
    /// would have signed. `None` unless all of them are irrelevant to a build; otherwise an
    /// attacker could remove a file from a signed plugin by calling it omitted.
    #[doc(hidden)]
    pub fn signed_content_with_omitted(&self) -> Option<Vec<u8>> {
        let own_lock = format!("{}/Cargo.lock", self.entry);
        let is_harmless = |path: &str| {
            let is_unused_lock = paths::file_name(path) == "Cargo.lock" && path != own_lock;
            paths::is_valid(path) && (ignore::is_leftover(path) || is_unused_lock)
        };
        let omitted = &self.core.omitted;
        // In a project, a lock file elsewhere is the workspace's.
        let is_core = !self.files.contains_key(project::FILE);
        if !is_core || omitted.is_empty() || !omitted.keys().all(|path| is_harmless(path)) {
            return None;
        }
        let omitted = omitted.iter().map(|(path, digest)| (path, *digest));
        // A file that is present overrides any digest that `omitted` claims for it.
        let all = BTreeMap::from_iter(omitted.chain(digests(&self.files)));
        Some(self.with_lock_line(sha256sum_listing(all.into_iter())))
    }

    /// The paths of the files that differ from those of `other`.
    #[doc(hidden)]
    pub fn changes_since(&self, other: &Self) -> BTreeSet<String> {
        let digest = |snapshot: &Self, path: &str| snapshot.file(path).map(File::digest);
        let paths = self.files.keys().chain(other.files.keys());
        paths
            .filter(|path| digest(self, path) != digest(other, path))
            .cloned()
            .collect()
    }

    /// The entry without its extension: the plugin's name, unless a manifest gives another.
    #[doc(hidden)]
    pub fn stem(&self) -> &str {
        match self.kind {
            Kind::Crate => &self.entry,
            _ => paths::stem(&self.entry),
        }
    }
}

impl std::fmt::Debug for Snapshot {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{}{}@{:?}", self.origin, self.entry, self.digest)
    }
}

fn main_file(kind: Kind, entry: &str) -> String {
    match kind {
        Kind::Crate => format!("{entry}/Cargo.toml"),
        _ => entry.to_owned(),
    }
}

fn digests(files: &BTreeMap<String, File>) -> impl Iterator<Item = (&String, Digest)> {
    files.iter().map(|(path, file)| (path, file.digest))
}

fn sha256sum_listing<'a>(files: impl Iterator<Item = (&'a String, Digest)>) -> String {
    files
        .map(|(path, digest)| format!("{digest}  {path}\n"))
        .collect()
}
