//! Decides when to look at which entry of a directory, and reports what it finds.

use super::Directory;
use super::absence::{KnownFolders, LastRead};
use super::disk::{Disk, Trail};
use super::identity::Folder;
use super::retries::Retries;
use super::watches::Watches;
use crate::files;
use crate::gather::{self, Gathered};
use crate::snapshot::Snapshot;
use crate::source::{Feed, Reason};
use notify::event::{CreateKind, EventKind, ModifyKind};
use std::collections::BTreeMap;
use std::io;
use std::path::Path;
use std::sync::Arc;
use std::sync::mpsc::{Receiver, Sender};
use std::time::{Duration, Instant};

/// The wait after a file is closed or renamed, so that the rest of the same save can arrive.
const DEBOUNCE: Duration = Duration::from_millis(2);
/// The wait after a write to a file that is still open.
const DEBOUNCE_WHILE_OPEN: Duration = Duration::from_millis(250);
/// The longest that a stream of events may put off a scan.
const MAX_DELAY: Duration = Duration::from_secs(1);
/// How long a file must stay gone to count as deleted, rather than moved aside by an editor.
const GRACE: Duration = Duration::from_millis(500);
/// The same after the directory itself was away, as it may be filled file by file.
const GRACE_AFTER_OUTAGE: Duration = Duration::from_secs(3);
/// How often files' sizes and times are compared, where there are no file events.
const POLL: Duration = Duration::from_millis(200);
/// The same where there are, in case one was lost.
const SAFETY_POLL: Duration = Duration::from_secs(5);

pub(super) enum ScannerMessage {
    Event(notify::Result<notify::Event>),
    Stop,
}

/// Something to look at: the lists of entries, or one entry by its path.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
enum Target {
    Lists,
    Entry(String),
}

#[derive(Default)]
struct Entry {
    reported: Gathered,
    trail: Trail,
    /// When files were first seen to be missing from what is reported.
    shrunk: Option<Instant>,
    /// At first, the last good version that came from it.
    last_read: Option<LastRead>,
}

impl Entry {
    fn report(&mut self, gathered: Gathered) {
        let last_read = |place: &Arc<str>, snapshot: &Snapshot| LastRead {
            place: place.clone(),
            snapshot: snapshot.clone(),
        };
        self.last_read = match (&gathered.plugin, self.last_read.take()) {
            (None, _) => None,
            (Some((place, Ok(snapshot))), _) => Some(last_read(place, snapshot)),
            (Some((_, Err(_))), Some(earlier)) => Some(earlier),
            // A core alone may come to serve.
            (Some((place, Err(_))), None) => gathered.core.as_ref().map(|c| last_read(place, c)),
        };
        (self.reported, self.shrunk) = (gathered, None);
    }
}

pub(super) struct Scanner {
    directory: Directory,
    feed: Feed,
    /// Absent when polling.
    watches: Option<Watches<Target>>,
    lists: Trail,
    entries: BTreeMap<String, Entry>,
    folders: KnownFolders,
    retries: Retries<Target>,
    /// For each target that needs a scan: since when it has, and when it is due.
    due: BTreeMap<Target, (Instant, Instant)>,
    next_poll: Instant,
    /// Whether the last report was a listing.
    is_listed: bool,
    removals_wait_until: Instant,
}

impl Scanner {
    pub fn new(directory: Directory, mut feed: Feed, sender: Sender<ScannerMessage>) -> Self {
        let handler = move |event| drop(sender.send(ScannerMessage::Event(event)));
        let watches = (!directory.poll).then(|| Watches::new(handler));
        let warn = |reason| tracing::warn!("polling {}: {reason}", directory.root.display());
        let mut entries = BTreeMap::<String, Entry>::new();
        for (place, snapshot) in feed.take_last_good() {
            if let Some((path, last_read)) = directory.entry_of(&place, snapshot, feed.folders()) {
                entries.entry(path).or_default().last_read = Some(last_read);
            }
        }
        let now = Instant::now();
        Self {
            watches: watches.and_then(|watches| watches.map_err(warn).ok()),
            folders: KnownFolders::load(&directory.root, feed.memo()),
            retries: Retries::new(),
            directory,
            feed,
            lists: Trail::default(),
            entries,
            due: BTreeMap::from([(Target::Lists, (now, now))]),
            next_poll: now + POLL,
            is_listed: false,
            removals_wait_until: now,
        }
    }

    pub fn run(mut self, messages: &Receiver<ScannerMessage>) {
        loop {
            let scans = self
                .due
                .values()
                .map(|(_, at)| *at)
                .chain(self.retries.next());
            let wake = scans.fold(self.next_poll, Instant::min);
            let first = messages.recv_timeout(wake.saturating_duration_since(Instant::now()));
            for message in first.into_iter().chain(messages.try_iter().take(10_000)) {
                match message {
                    ScannerMessage::Stop => return,
                    ScannerMessage::Event(event) => self.on_event(event),
                }
            }
            if self.next_poll <= Instant::now() {
                self.poll();
            }
            for target in self.retries.take_due(Instant::now()) {
                if !self.due.contains_key(&target) {
                    self.schedule(target, Duration::ZERO);
                }
            }
            self.scan();
        }
    }

    fn on_event(&mut self, event: notify::Result<notify::Event>) {
        let Some(watches) = &mut self.watches else {
            return;
        };
        let event = match event {
            Ok(event) if !event.need_rescan() => event,
            lost => {
                let overflow =
                    "its queue overflowed: raise the sysctl fs.inotify.max_queued_events";
                let cause = lost
                    .err()
                    .map_or(overflow.into(), |error| error.to_string());
                watches.forget(Path::new("/"));
                tracing::warn!("rescanning {}: inotify lost events ({cause})", self.shown());
                return self.schedule_all();
            }
        };
        let is_gone = matches!(
            event.kind,
            EventKind::Remove(_) | EventKind::Modify(ModifyKind::Name(_))
        );
        let mut targets = Vec::new();
        let mut lost_a_folder = false;
        for path in &event.paths {
            lost_a_folder |= is_gone && watches.forget(path);
            let name = path.file_name().unwrap_or_default().to_string_lossy();
            let excludes = |target: &Target| match target {
                Target::Entry(key) => self
                    .entries
                    .get(key)
                    .is_some_and(|e| e.trail.excludes(path)),
                Target::Lists => false,
            };
            let is_ignored = gather::ignore::is_ignored(&name);
            targets.extend(watches.owners(path, |target| !is_ignored && !excludes(target)));
        }
        let delay = match event.kind {
            EventKind::Modify(ModifyKind::Data(_)) => DEBOUNCE_WHILE_OPEN,
            EventKind::Create(CreateKind::File) if !event.paths.iter().any(|p| p.is_symlink()) => {
                DEBOUNCE_WHILE_OPEN
            }
            _ => DEBOUNCE,
        };
        if lost_a_folder {
            self.schedule_all();
        }
        for target in targets {
            self.schedule(target, delay);
        }
    }

    fn poll(&mut self) {
        let started = Instant::now();
        let entries = self.entries.iter();
        let entries = entries.map(|(path, entry)| (Target::Entry(path.clone()), &entry.trail));
        let trails = entries.chain([(Target::Lists, &self.lists)]);
        let maybe_changed = trails.filter(|(target, trail)| {
            !self.due.contains_key(target) && (trail.is_recent || trail.is_stale())
        });
        for target in Vec::from_iter(maybe_changed.map(|(target, _)| target)) {
            self.schedule(target, DEBOUNCE);
        }
        // In case the last try failed.
        self.folders.save();
        // A large tree is checked less often, to keep the check a small share of the time.
        self.next_poll = Instant::now()
            + match self.watches {
                Some(_) if self.is_listed => SAFETY_POLL.max(started.elapsed() * 2000),
                _ => POLL.max(started.elapsed() * 10),
            };
    }

    fn schedule(&mut self, target: Target, delay: Duration) {
        let now = Instant::now();
        let (since, at) = self.due.entry(target).or_insert((now, now));
        *at = (now + delay).min(*since + MAX_DELAY);
    }

    fn schedule_all(&mut self) {
        let entries = Vec::from_iter(self.entries.keys().cloned().map(Target::Entry));
        for target in entries.into_iter().chain([Target::Lists]) {
            if !self.due.contains_key(&target) {
                self.schedule(target, DEBOUNCE);
            }
        }
    }

    /// Reads every target that is due, and reports if anything differs.
    fn scan(&mut self) {
        let now = Instant::now();
        let due = self.due.extract_if(.., |_, (_, at)| *at <= now);
        let mut targets: Vec<Target> = due.map(|(target, _)| target).collect();
        if targets.is_empty() {
            return;
        }
        if !self.is_listed || targets[0] == Target::Lists || self.check_root().is_err() {
            match self.list() {
                Ok(new) => targets.extend(new),
                Err(reason) => return self.report_outage(reason),
            }
        }
        if !self.is_listed {
            targets = self.entries.keys().cloned().map(Target::Entry).collect();
        }
        let mut changed = !self.is_listed;
        for target in targets {
            if let Target::Entry(path) = target {
                changed |= self.read(path);
            }
        }
        self.folders.save();
        if changed {
            self.feed.listing(
                self.directory
                    .listing(self.entries.values().map(|entry| &entry.reported)),
            );
            self.is_listed = true;
        }
    }

    /// Fails if the directory cannot be read, or if plugins would be lost by believing that it is
    /// empty.
    fn check_root(&self) -> Result<(), Reason> {
        let root = &self.directory.root;
        let folder = Folder::at(root).map_err(unreadable)?;
        if self.entries.values().all(|entry| entry.last_read.is_none()) {
            return Ok(());
        }
        self.folders.check_empty(root, &folder)
    }

    /// Lists the folders that hold plugins, and returns the entries that are new.
    fn list(&mut self) -> Result<Vec<Target>, Reason> {
        let started = Instant::now();
        let root = self.directory.root.clone();
        let mut disk = Disk::new(&root);
        let mut found = Vec::new();
        let listed = self.feed.folders().iter().try_for_each(|folder| {
            match self.directory.candidates(&mut disk, folder) {
                // Whether its plugins were deleted is decided as each of them is read.
                Err(error) if error.kind() == io::ErrorKind::NotFound && !folder.is_empty() => {}
                paths => found.extend(paths?),
            }
            io::Result::Ok(())
        });
        let old = std::mem::take(&mut self.lists);
        self.update_watches(Target::Lists, &old, &disk.trail);
        self.lists = disk.trail;
        listed.map_err(unreadable)?;
        self.check_root()?;
        match self.lists.failure {
            Some(_) => self.retries.failed(Target::Lists, started),
            None => self.retries.forget(&Target::Lists),
        }
        found.retain(|path| !self.entries.contains_key(path));
        self.entries
            .extend(found.iter().map(|path| (path.clone(), Entry::default())));
        Ok(found.into_iter().map(Target::Entry).collect())
    }

    /// Reads one entry. True if what is to be reported has changed.
    fn read(&mut self, path: String) -> bool {
        let Some(mut entry) = self.entries.remove(&path) else {
            return false;
        };
        let target = Target::Entry(path.clone());
        let (gathered, trail) = self.gather(&path, entry.last_read.as_ref());
        self.update_watches(target.clone(), &entry.trail, &trail);
        entry.trail = trail;

        let now = Instant::now();
        entry.shrunk = has_shrunk(&entry.reported, &gathered).then(|| entry.shrunk.unwrap_or(now));
        let held_until = entry
            .shrunk
            .map(|since| (since + GRACE).max(self.removals_wait_until));
        let mut changed = false;
        if let Some(until) = held_until.filter(|until| *until > now) {
            self.due.insert(target, (until, until));
        } else if self.is_listed && entry.trail.is_stale() {
            // It changed while it was read, so this may be a mixture of two versions.
            self.schedule(target, DEBOUNCE);
        } else {
            changed = !is_same(&entry.reported, &gathered);
            entry.report(gathered);
            // A file that was asked for by name keeps its entry, whose note says that it is missing.
            let filter = self.directory.executables.as_ref();
            let is_named = filter.is_some_and(|filter| filter.only.is_some());
            if entry.reported.plugin.is_none()
                && !is_named
                && is_gone(&self.directory.root.join(&path))
            {
                self.retries.forget(&target);
                self.update_watches(target, &entry.trail, &Trail::default());
                return changed;
            }
        }
        self.entries.insert(path, entry);
        changed
    }

    /// What is at `path` now. A plugin that is out of reach, wholly or in part, has failed: it is
    /// neither gone nor another version.
    fn gather(&mut self, path: &str, last_read: Option<&LastRead>) -> (Gathered, Trail) {
        let started = Instant::now();
        let mut disk = Disk::new(&self.directory.root);
        let mut gathered = self.directory.gather(&mut disk, path, self.feed.limits());
        let mut trail = disk.trail;
        if let Some(last) = last_read {
            let reachable = match &trail.failure {
                Some(failure) if gathered.plugin.is_none() => Err(failure.clone()),
                _ => self.folders.check_losses(path, last, &gathered),
            };
            if let Err(reason) = reachable {
                let partial = gathered.plugin.and_then(|(_, found)| found.ok());
                trail.failure = Some(reason.clone());
                gathered = Gathered {
                    plugin: Some((last.place.clone(), Err(reason))),
                    core: partial.map(|snapshot| snapshot.core()),
                    notes: Vec::new(),
                };
            }
        }
        self.folders.record(path, &gathered);
        let target = Target::Entry(path.to_owned());
        match trail.failure {
            Some(_) => self.retries.failed(target, started),
            None => self.retries.forget(&target),
        }
        (gathered, trail)
    }

    fn update_watches(&mut self, target: Target, old: &Trail, new: &Trail) {
        let Some(watches) = &mut self.watches else {
            return;
        };
        match watches.update(&target, &old.interests, &new.interests) {
            Ok(true) => self.schedule(target, DEBOUNCE),
            Ok(false) => {}
            Err(reason) => {
                tracing::warn!("polling {}: {reason}", self.shown());
                self.watches = None;
                self.next_poll = Instant::now() + POLL;
            }
        }
    }

    fn report_outage(&mut self, reason: Reason) {
        let now = Instant::now();
        self.feed.unavailable(reason);
        // Last good versions now stand in for entries that were never read. Counting them as
        // reported gives them the same grace as the others when the directory is back.
        for entry in self.entries.values_mut() {
            if let (None, Some(last)) = (&entry.reported.plugin, entry.last_read.clone()) {
                entry.reported.plugin = Some((last.place, Ok(last.snapshot)));
            }
        }
        self.is_listed = false;
        self.removals_wait_until = now + GRACE_AFTER_OUTAGE;
        self.due.clear();
        self.schedule(Target::Lists, POLL);
    }

    fn shown(&self) -> std::path::Display<'_> {
        self.directory.root.display()
    }
}

fn unreadable(error: io::Error) -> Reason {
    format!("cannot read the directory: {error}")
}

fn is_gone(path: &Path) -> bool {
    path.symlink_metadata()
        .is_err_and(|error| files::means_missing(&error))
}

/// Whether anything that was reported is missing now.
fn has_shrunk(before: &Gathered, after: &Gathered) -> bool {
    match (&before.plugin, &after.plugin) {
        (Some((_, Ok(old))), Some((_, Ok(new)))) => {
            old.files().any(|(path, _)| new.file(path).is_none())
        }
        (Some(_), None) | (Some((_, Ok(_))), Some((_, Err(_)))) => true,
        _ => false,
    }
}

fn is_same(before: &Gathered, after: &Gathered) -> bool {
    fn compared(gathered: &Gathered) -> impl PartialEq {
        let version =
            |snapshot: &Snapshot| (snapshot.revision(), snapshot.signature().map(String::from));
        let found = gathered
            .plugin
            .as_ref()
            .map(|(_, found)| found.as_ref().map(version));
        (found, gathered.core.as_ref().map(version), &gathered.notes)
    }
    compared(before) == compared(after)
}
