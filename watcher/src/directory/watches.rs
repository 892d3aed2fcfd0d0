//! Keeps inotify watches on the folders of interest, and says who cares about an event.

use super::disk::Interest;
use notify::{Config, ErrorKind, EventKindMask, RecommendedWatcher, RecursiveMode, Watcher};
use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

/// File systems that other machines or a server process can change without an event here.
const SILENT_FILE_SYSTEMS: [(u32, &str); 7] = [
    (0x6969, "NFS"),
    (0xFF53_4D42, "CIFS"),
    (0xFE53_4D42, "SMB"),
    (0x6573_5546, "FUSE"),
    (0x0102_1997, "9p"),
    (0x00C3_6400, "Ceph"),
    (0x786F_4256, "vboxsf"),
];

/// Watches for a set of owners. An error says why events cannot be relied on.
pub(super) struct Watches<K> {
    watcher: RecommendedWatcher,
    owners: HashMap<Interest, BTreeSet<K>>,
    /// How many interests need each folder.
    needed: HashMap<PathBuf, usize>,
    /// The device, inode and creation time of the folder that each watch was put on. The roots of
    /// two mounts often have the same inode, and a new mount may get the device of the last.
    watched: BTreeMap<PathBuf, (u64, u64, Option<SystemTime>)>,
}

impl<K: Clone + Ord> Watches<K> {
    pub fn new(handler: impl notify::EventHandler) -> Result<Self, String> {
        // No open or read events: they would make every reading cause the next.
        let kinds = EventKindMask::CORE | EventKindMask::ACCESS_CLOSE;
        let watcher = RecommendedWatcher::new(handler, Config::default().with_event_kinds(kinds));
        let watcher = watcher.map_err(|error| {
            format!(
                "cannot start inotify ({error}): raise the sysctl fs.inotify.max_user_instances"
            )
        })?;
        Ok(Self {
            watcher,
            owners: HashMap::new(),
            needed: HashMap::new(),
            watched: BTreeMap::new(),
        })
    }

    /// Replaces an owner's interests. True if a watch is new, and so may have missed something.
    pub fn update(
        &mut self,
        owner: &K,
        old: &BTreeSet<Interest>,
        new: &BTreeSet<Interest>,
    ) -> Result<bool, String> {
        for interest in new.difference(old) {
            self.owners
                .entry(interest.clone())
                .or_default()
                .insert(owner.clone());
            *self.needed.entry(folder(interest).to_owned()).or_default() += 1;
        }
        for interest in old.difference(new) {
            self.release(owner, interest);
        }
        let folders: BTreeSet<&Path> = new.iter().map(folder).collect();
        let mut has_new_watch = false;
        for folder in folders {
            has_new_watch |= self.ensure(folder)?;
        }
        Ok(has_new_watch)
    }

    /// Who cares about an event on `path`: those that read it, and those that list its folder and
    /// for which `would_list` is true.
    pub fn owners(&self, path: &Path, would_list: impl Fn(&K) -> bool) -> Vec<K> {
        let of = |interest| self.owners.get(&interest).into_iter().flatten();
        let folder = path.parent().unwrap_or(path).to_owned();
        let listers = of(Interest::Folder(folder)).filter(|owner| would_list(owner));
        let readers = of(Interest::Entry(path.to_owned()));
        listers.chain(readers).cloned().collect()
    }

    /// Drops the watches at and below a path that was removed or renamed. True if there were any.
    pub fn forget(&mut self, path: &Path) -> bool {
        let following = self
            .watched
            .range(path.to_owned()..)
            .map(|(folder, _)| folder);
        let below: Vec<_> = following
            .take_while(|f| f.starts_with(path))
            .cloned()
            .collect();
        for folder in &below {
            self.unwatch(folder);
        }
        !below.is_empty()
    }

    fn release(&mut self, owner: &K, interest: &Interest) {
        if let Some(owners) = self.owners.get_mut(interest) {
            owners.remove(owner);
            if owners.is_empty() {
                self.owners.remove(interest);
            }
        }
        let folder = folder(interest);
        if let Some(count) = self.needed.get_mut(folder) {
            *count -= 1;
            if *count == 0 {
                self.needed.remove(folder);
                self.unwatch(folder);
            }
        }
    }

    fn ensure(&mut self, folder: &Path) -> Result<bool, String> {
        let Ok(metadata) = folder.metadata() else {
            return Ok(false);
        };
        let identity = (metadata.dev(), metadata.ino(), metadata.created().ok());
        if self.watched.get(folder) == Some(&identity) {
            return Ok(false);
        }
        self.unwatch(folder);
        let magic = rustix::fs::statfs(folder).map_or(0, |status| status.f_type as u32);
        if let Some((_, name)) = SILENT_FILE_SYSTEMS
            .iter()
            .find(|(known, _)| *known == magic)
        {
            return Err(format!(
                "{} is on {name}, which sends no file events",
                folder.display()
            ));
        }
        match self.watcher.watch(folder, RecursiveMode::NonRecursive) {
            Ok(()) => {
                self.watched.insert(folder.to_owned(), identity);
                Ok(true)
            }
            Err(error) if matches!(error.kind, ErrorKind::MaxFilesWatch) => {
                Err("out of inotify watches: raise the sysctl fs.inotify.max_user_watches".into())
            }
            // It vanished, or may be entered but not read. The periodic check covers it.
            Err(_) => Ok(false),
        }
    }

    fn unwatch(&mut self, folder: &Path) {
        if self.watched.remove(folder).is_some() {
            // The kernel has already dropped the watch of a deleted folder.
            let _ = self.watcher.unwatch(folder);
        }
    }
}

fn folder(interest: &Interest) -> &Path {
    match interest {
        Interest::Folder(path) => path,
        Interest::Entry(path) => path.parent().unwrap_or(path),
    }
}
