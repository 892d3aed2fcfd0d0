//! The files in which one plugin's durable states outlive it.
//!
//! `state/PLUGIN/STATE` in the data directory holds one value, in the format of `sealed`. A file is
//! only ever replaced whole. `STATE.before-update` is the value from just before the last update.

use super::copies::{self, Part};
use super::data_dir::SCRATCH;
use super::sealed;
use crate::model::state::{StateCopy, StateTransfer};
use parking_lot::Mutex;
use percent_encoding::percent_decode_str;
use replug_watcher::Name;
use std::collections::BTreeMap;
use std::fs::{self, DirBuilder, File};
use std::io;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use tempfile::NamedTempFile;

const BEFORE_UPDATE: &str = "before-update";
/// replug 0.1.1 kept one copy of each state, under its name with this ending.
const OLD_COPY: &str = ".set-aside";

pub(crate) struct Checkpoints {
    folder: PathBuf,
    /// What is left there is removed at the next start.
    scratch: PathBuf,
    /// For each state, the generation that took it over last. An older one has only a stale copy.
    owners: Mutex<BTreeMap<String, u64>>,
    /// Counts the updates, so that a slow copy for one does not replace that for the next.
    updates: Mutex<u64>,
    /// Held to add a numbered copy.
    copying: Mutex<()>,
}

impl Checkpoints {
    pub fn new(data_dir: &Path, plugin: &Name) -> Self {
        Self {
            folder: data_dir.join("state").join(&**plugin),
            scratch: data_dir.join(SCRATCH),
            owners: Mutex::default(),
            updates: Mutex::default(),
            copying: Mutex::default(),
        }
    }

    /// `None` only if the state has never been saved.
    pub fn open(&self, state: &str) -> io::Result<Option<File>> {
        sealed::open(&self.path(state))
    }

    /// The value that this `transfer` has in the place of the present one, if it has any.
    pub fn open_instead(&self, state: &str, transfer: StateTransfer) -> io::Result<Option<File>> {
        self.path_instead(state, transfer)
            .map_or(Ok(None), |path| sealed::open(&path))
    }

    /// Makes the checkpoints what a version has started with, so that a crash does not bring back
    /// the values that were set aside. If this fails, its first checkpoint does the same.
    pub fn replace(&self, states: &[String], transfer: StateTransfer) {
        // The old version may be about to commit a checkpoint.
        let mut owners = self.owners.lock();
        for state in states {
            let instead = self
                .path_instead(state, transfer)
                .filter(|path| path.exists());
            if instead.is_none() && transfer.carries() {
                continue;
            }
            owners.remove(state);
            let (path, link) = (self.path(state), self.path(state).with_extension("new"));
            let _ = fs::remove_file(&link);
            let _ = match instead {
                Some(instead) => {
                    fs::hard_link(instead, &link).and_then(|()| fs::rename(&link, path))
                }
                None => fs::remove_file(path),
            };
        }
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
    pub fn keep_handed_over(&self, state: &str, update: u64, value: &File) -> io::Result<()> {
        let copy = self.scratch_file()?;
        sealed::copy(value, copy.as_file())?;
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

    /// A file to write a value into, and then to [`commit`](Self::commit).
    pub fn begin(&self) -> io::Result<NamedTempFile> {
        let file = self.scratch_file()?;
        sealed::begin(file.as_file())?;
        Ok(file)
    }

    /// Makes `file` the state's checkpoint, unless a later generation has taken the state over.
    pub fn commit(&self, state: &str, generation: u64, file: NamedTempFile) -> io::Result<()> {
        sealed::finish(file.as_file())?;
        self.create_folder()?;
        let owners = self.owners.lock();
        if owners.get(state) == Some(&generation) {
            file.persist(self.path(state))?;
        }
        drop(owners);
        File::open(&self.folder)?.sync_all()
    }

    /// Keeps these states in a new copy: each with its value, or else with its checkpoint, however
    /// damaged. Gives the copy's number, unless there is nothing to keep.
    pub fn set_aside<'a>(
        &self,
        states: impl Iterator<Item = (&'a str, Option<&'a File>)>,
        reason: &str,
        transfer: StateTransfer,
    ) -> io::Result<Option<u32>> {
        let _copying = self.copying.lock();
        self.number_old_copies()?;
        let mut values = Vec::new();
        for (state, value) in states {
            match value.map_or_else(|| File::open(self.path(state)), File::try_clone) {
                Ok(value) => values.push((state.to_owned(), value)),
                Err(error) if error.kind() == io::ErrorKind::NotFound => {}
                Err(error) => return Err(error),
            }
        }
        self.add_copy(&values, reason, transfer.copy())
    }

    /// Oldest first.
    pub fn copies(&self) -> io::Result<Vec<StateCopy>> {
        let _copying = self.copying.lock();
        self.number_old_copies()?;
        copies::list(&self.folder)
    }

    fn number_old_copies(&self) -> io::Result<()> {
        for name in copies::file_names(&self.folder)? {
            if let Some(state) = name.strip_suffix(OLD_COPY) {
                let (state, path) = (
                    percent_decode_str(state).decode_utf8_lossy(),
                    self.folder.join(&name),
                );
                self.add_copy(
                    &[(state.into_owned(), File::open(&path)?)],
                    "an earlier replug set it aside",
                    None,
                )?;
                fs::remove_file(path)?;
            }
        }
        Ok(())
    }

    fn add_copy(
        &self,
        values: &[(String, File)],
        reason: &str,
        in_use: Option<u32>,
    ) -> io::Result<Option<u32>> {
        if values.is_empty() {
            return Ok(None);
        }
        self.create_folder()?;
        fs::create_dir_all(&self.scratch)?;
        let parts = values.iter().map(|(state, value)| Part {
            state,
            file_name: file_name(state),
            value,
        });
        copies::add(
            &self.folder,
            &self.scratch,
            &Vec::from_iter(parts),
            reason,
            in_use,
        )
        .map(Some)
    }

    fn create_folder(&self) -> io::Result<()> {
        DirBuilder::new()
            .recursive(true)
            .mode(0o700)
            .create(&self.folder)
    }

    fn scratch_file(&self) -> io::Result<NamedTempFile> {
        fs::create_dir_all(&self.scratch)?;
        NamedTempFile::new_in(&self.scratch)
    }

    fn path(&self, state: &str) -> PathBuf {
        self.folder.join(file_name(state))
    }

    fn path_instead(&self, state: &str, transfer: StateTransfer) -> Option<PathBuf> {
        match transfer {
            StateTransfer::FromCopy(number) => {
                Some(copies::path(&self.folder, number).join(file_name(state)))
            }
            StateTransfer::FromBeforeUpdate => Some(self.path(state).with_extension(BEFORE_UPDATE)),
            StateTransfer::Carry | StateTransfer::CarryWhole | StateTransfer::Reset => None,
        }
    }
}

/// A plugin that is not written in Rust may name a state anything, so the name is escaped.
fn file_name(state: &str) -> String {
    let escape = |byte: u8| match byte {
        b'_' | b'0'..=b'9' | b'A'..=b'Z' | b'a'..=b'z' => char::from(byte).to_string(),
        _ => format!("%{byte:02X}"),
    };
    state.bytes().map(escape).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn twenty_copies_are_kept_and_a_reason_that_repeats_crowds_out_only_its_own() {
        let folder = tempfile::tempdir().unwrap();
        let checkpoints = Checkpoints::new(folder.path(), &"p".parse().unwrap());
        let value = tempfile::tempfile().unwrap();
        let keep = |reason, transfer| {
            checkpoints
                .set_aside([("S", Some(&value))].into_iter(), reason, transfer)
                .unwrap()
        };
        let numbers =
            || Vec::from_iter(checkpoints.copies().unwrap().iter().map(|copy| copy.number));
        keep("rare", StateTransfer::Carry);
        for number in 2..=30 {
            assert_eq!(keep("common", StateTransfer::Carry), Some(number));
        }
        assert_eq!(numbers(), Vec::from_iter([1].into_iter().chain(12..=30)));
        keep("put back", StateTransfer::FromCopy(12));
        assert_eq!(
            numbers(),
            Vec::from_iter([1, 12].into_iter().chain(14..=31))
        );
    }
}
