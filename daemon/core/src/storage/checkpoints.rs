//! The files in which one plugin's durable states outlive it.
//!
//! `state/PLUGIN/STATE` in the data directory holds one value, as the SDK writes it, with the version
//! of its format in its first line. A file is only ever replaced whole. `STATE.before-update` is the
//! value from just before the last update, and `STATE.set-aside` the one that was last given up.

use super::data_dir::SCRATCH;
use parking_lot::Mutex;
use replug_watcher::Name;
use std::collections::BTreeMap;
use std::fs::{self, DirBuilder, File};
use std::io::{self, Seek};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use tempfile::NamedTempFile;

const BEFORE_UPDATE: &str = "before-update";
const SET_ASIDE: &str = "set-aside";

pub(crate) struct Checkpoints {
    folder: PathBuf,
    /// What is left there is removed at the next start.
    scratch: PathBuf,
    /// For each state, the generation that took it over last. An older one has only a stale copy.
    owners: Mutex<BTreeMap<String, u64>>,
    /// Counts the updates, so that a slow copy for one does not replace that for the next.
    updates: Mutex<u64>,
}

impl Checkpoints {
    pub fn new(data_dir: &Path, plugin: &Name) -> Self {
        Self {
            folder: data_dir.join("state").join(&**plugin),
            scratch: data_dir.join(SCRATCH),
            owners: Mutex::default(),
            updates: Mutex::default(),
        }
    }

    /// `None` only if the state has never been saved.
    pub fn open(&self, state: &str) -> io::Result<Option<File>> {
        open(&self.path(state))
    }

    /// The checkpoint as it was at [`Self::keep_from_before_update`].
    pub fn open_from_before_update(&self, state: &str) -> io::Result<Option<File>> {
        open(&self.path(state).with_extension(BEFORE_UPDATE))
    }

    /// The new version may store what the old one cannot read. A link costs nothing. It gives the
    /// number of this update.
    pub fn keep_from_before_update(&self, states: &[String]) -> u64 {
        let mut updates = self.updates.lock();
        for state in states {
            let path = self.path(state);
            let kept = path.with_extension(BEFORE_UPDATE);
            // Without the link, an old version that cannot read the new checkpoint starts from none.
            let _ = fs::remove_file(&kept);
            let _ = fs::hard_link(path, kept);
        }
        *updates += 1;
        *updates
    }

    /// Replaces what was kept at that `update` with the value that was handed over, which is newer.
    pub fn keep_handed_over(&self, state: &str, update: u64, mut value: &File) -> io::Result<()> {
        let mut copy = self.begin()?;
        value.rewind()?;
        io::copy(&mut value, copy.as_file_mut())?;
        copy.as_file().sync_all()?;
        let updates = self.updates.lock();
        if *updates == update {
            copy.persist(self.path(state).with_extension(BEFORE_UPDATE))?;
        }
        Ok(())
    }

    pub fn exists(&self, state: &str) -> bool {
        self.path(state).exists()
    }

    pub fn take_over(&self, states: &[String], generation: u64) {
        let taken = states.iter().map(|state| (state.clone(), generation));
        self.owners.lock().extend(taken);
    }

    pub fn is_owner(&self, state: &str, generation: u64) -> bool {
        self.owners.lock().get(state) == Some(&generation)
    }

    /// A file to write a checkpoint into, and then to [`commit`](Self::commit).
    pub fn begin(&self) -> io::Result<NamedTempFile> {
        fs::create_dir_all(&self.scratch)?;
        NamedTempFile::new_in(&self.scratch)
    }

    /// Makes `file` the state's checkpoint, unless a later generation has taken the state over.
    pub fn commit(&self, state: &str, generation: u64, file: NamedTempFile) -> io::Result<()> {
        file.as_file().sync_all()?;
        DirBuilder::new()
            .recursive(true)
            .mode(0o700)
            .create(&self.folder)?;
        let owners = self.owners.lock();
        if owners.get(state) == Some(&generation) {
            file.persist(self.path(state))?;
        }
        drop(owners);
        File::open(&self.folder)?.sync_all()
    }

    pub fn set_aside(&self, state: &str) -> io::Result<()> {
        let path = self.path(state);
        match fs::rename(&path, path.with_extension(SET_ASIDE)) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
            renamed => renamed,
        }
    }

    /// A plugin that is not written in Rust may name a state anything, so the name is escaped.
    fn path(&self, state: &str) -> PathBuf {
        let escape = |byte: u8| match byte {
            b'_' | b'0'..=b'9' | b'A'..=b'Z' | b'a'..=b'z' => char::from(byte).to_string(),
            _ => format!("%{byte:02X}"),
        };
        self.folder
            .join(String::from_iter(state.bytes().map(escape)))
    }
}

fn open(path: &Path) -> io::Result<Option<File>> {
    match File::open(path) {
        Ok(file) => Ok(Some(file)),
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        Err(error) => Err(io::Error::new(
            error.kind(),
            format!("cannot read {}: {error}", path.display()),
        )),
    }
}
