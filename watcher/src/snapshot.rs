//! One version of one plugin's source: all its files, in memory, named by their content.

use crate::{Digest, paths};
use std::borrow::Cow;
use std::collections::BTreeMap;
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
    revision: Digest,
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
    bytes: Arc<[u8]>,
    digest: Digest,
}

impl File {
    pub(crate) fn new(bytes: impl Into<Arc<[u8]>>) -> Self {
        let bytes = bytes.into();
        let digest = Digest::of(&bytes);
        Self { bytes, digest }
    }

    /// Its bytes, exactly as stored.
    pub fn bytes(&self) -> &[u8] {
        &self.bytes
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
        files: BTreeMap<String, File>,
    ) -> Result<Self, String> {
        if let Some(path) = files.keys().find(|path| !paths::is_valid(path)) {
            return Err(format!("{path:?} cannot be the path of a plugin's file"));
        }
        let main = main_file(kind, entry);
        let whole = paths::is_inside(entry)
            && !entry.contains('/')
            && (kind == Kind::Crate || Kind::of_file(entry).unwrap_or(Kind::Executable) == kind);
        let Some(lone) = files.get(&main).filter(|_| whole) else {
            return Err(format!("{main:?} is not among the plugin's files"));
        };
        let digest = match files.len() {
            1 if kind != Kind::Crate => lone.digest,
            _ => Digest::of(listing(&files)),
        };
        let (entry, files) = (entry.into(), Arc::new(files));
        Ok(Self {
            kind,
            entry,
            files,
            digest,
            origin: "".into(),
            lock: None,
            signature: None,
            revision: digest,
        }
        .with_lock(None))
    }

    /// The snapshot that a source with this library in it would give.
    #[doc(hidden)]
    pub fn prebuilt(name: &crate::Name, library: &[u8]) -> Self {
        let entry = paths::library(name);
        Self::new(Kind::Prebuilt, &entry, [(entry.clone(), File::new(library))].into())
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

    /// Tells this version from every other that could build differently.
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

    /// The time that the signature claims, unverified, for a signer to sign later than.
    #[doc(hidden)]
    pub fn signed_at(&self) -> Option<u64> {
        let comment = self.signature()?.lines().nth(2)?.strip_prefix("trusted comment: ")?;
        comment.split('\t').find_map(|field| field.strip_prefix("timestamp:")?.parse().ok())
    }

    #[doc(hidden)]
    pub fn with_signature(mut self, signature: Option<&str>) -> Self {
        self.signature = signature.map(Into::into);
        self
    }

    /// What a signature is made over: the lone file, or the listing, which a last line
    /// `lock SHA256` extends to any lock file.
    #[doc(hidden)]
    pub fn signed_content(&self) -> Cow<'_, [u8]> {
        match &self.lock {
            Some(lock) => format!("{}lock {}\n", listing(&self.files), Digest::of(&**lock))
                .into_bytes()
                .into(),
            None if self.files.len() == 1 && self.kind != Kind::Crate => {
                self.main_file().1.bytes().into()
            }
            None => listing(&self.files).into_bytes().into(),
        }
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

fn listing(files: &BTreeMap<String, File>) -> String {
    let line = |(path, file): (&String, &File)| format!("{}  {path}\n", file.digest);
    files.iter().map(line).collect()
}
