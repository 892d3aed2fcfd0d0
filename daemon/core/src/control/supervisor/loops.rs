//! Ends reload loops: a plugin that writes into its own source when it starts would otherwise be
//! reloaded without end.
//!
//! A change that closely follows a start may just as well come from a person or a script. So after
//! several of those, a start is kept from going live for a moment. Nobody outside can react to it
//! yet, so a change that comes meanwhile is evidence. With enough evidence the plugin is held at the
//! version that it has. It gets one more try when its files are quiet, in case that was chance.

use super::sources::Candidate;
use replug_watcher::{Name, Snapshot, paths};
use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::time::{Duration, Instant};

/// A change this soon after a start may have been caused by it.
const WINDOW: Duration = Duration::from_millis(500);
/// How long a suspect start is kept from going live. Polling notices a change within this.
const PROBE: Duration = Duration::from_millis(300);
/// How long the files of a held plugin must rest before it is reloaded.
const QUIET: Duration = Duration::from_secs(2);

/// People save code in quick succession all the time, and other files seldom.
struct Thresholds {
    /// After this many close changes in a row a start is probed, and again after ten times as many.
    probe: u32,
    /// This many changes during a start make a loop.
    evidence: u32,
    /// So do this many close changes, as when `#[shutdown]` or a thread writes.
    streak: u32,
}

const CODE: Thresholds = Thresholds {
    probe: 20,
    evidence: 10,
    streak: u32::MAX,
};
const DATA: Thresholds = Thresholds {
    probe: 3,
    evidence: 4,
    streak: 50,
};

#[derive(Default)]
pub(super) struct LoopGuard {
    plugins: HashMap<Name, History>,
}

struct History {
    /// The newest source, and the newest that was let through.
    seen: Snapshot,
    passed: Snapshot,
    running_starts: u32,
    last_start_ended: Option<Instant>,
    suspicion: Suspicion,
    hold: Option<Hold>,
}

#[derive(Default)]
struct Suspicion {
    is_about_code: bool,
    /// The files whose content has changed in the streak.
    files: BTreeSet<String>,
    streak: u32,
    evidence: u32,
    /// A hold has ended once already.
    is_last_try: bool,
}

struct Hold {
    files: BTreeSet<String>,
    /// Without this it lasts until somebody else changes a file.
    until: Option<Instant>,
}

impl LoopGuard {
    /// Puts back the earlier source of each plugin that is in a loop. Gives the time at which
    /// this should be done again, if a hold is to end.
    pub fn filter(
        &mut self,
        candidates: &mut BTreeMap<Name, Candidate>,
        is_building: impl Fn(&Name) -> bool,
        now: Instant,
    ) -> Option<Instant> {
        self.plugins.retain(|name, _| {
            candidates
                .get(name)
                .is_some_and(|candidate| candidate.found.is_ok())
        });
        for (name, candidate) in candidates {
            let Ok(snapshot) = &mut candidate.found else {
                continue;
            };
            let history = self
                .plugins
                .entry(name.clone())
                .or_insert_with(|| History::new(snapshot));
            if snapshot.revision() != history.seen.revision() {
                history.changed(snapshot, is_building(name), now);
            }
            history.seen = snapshot.clone();
            if history
                .hold
                .as_ref()
                .is_some_and(|hold| hold.until.is_some_and(|end| end <= now))
            {
                history.release();
            }
            match history.hold {
                Some(_) => *snapshot = history.passed.clone(),
                None => history.passed = snapshot.clone(),
            }
        }
        self.plugins
            .values()
            .filter_map(|history| history.hold.as_ref()?.until)
            .min()
    }

    /// Notes that a start begins, and gives how long to keep it from going live.
    pub fn starting(&mut self, name: &Name) -> Option<Duration> {
        let history = self.plugins.get_mut(name)?;
        history.running_starts += 1;
        (history.hold.is_none() && history.suspicion.needs_probe()).then_some(PROBE)
    }

    pub fn started(&mut self, name: &Name, now: Instant) {
        if let Some(history) = self.plugins.get_mut(name) {
            history.running_starts = history.running_starts.saturating_sub(1);
            history.last_start_ended = Some(now);
        }
    }

    /// Ends a plugin's hold, as somebody has asked for a reload. True if it had one.
    pub fn release(&mut self, name: &str) -> bool {
        match self.plugins.get_mut(name) {
            Some(history) if history.hold.is_some() => {
                history.release();
                true
            }
            _ => false,
        }
    }

    /// Why the plugin is not reloaded, if it is held.
    pub fn note(&self, name: &Name) -> Option<String> {
        let history = self.plugins.get(name)?;
        let files = super::notes::list_files(&history.seen, &history.hold.as_ref()?.files);
        Some(format!(
            "a reload loop was ended, as {files} changes whenever the plugin starts: let it write \
             to host::data_dir() instead of its own source, or name that in `exclude` under \
             [package.metadata.replug]"
        ))
    }
}

impl History {
    fn new(snapshot: &Snapshot) -> Self {
        Self {
            seen: snapshot.clone(),
            passed: snapshot.clone(),
            running_starts: 0,
            last_start_ended: None,
            suspicion: Suspicion::default(),
            hold: None,
        }
    }

    fn changed(&mut self, newest: &Snapshot, is_building: bool, now: Instant) {
        let files = newest.changes_since(&self.seen);
        // A plugin may give each file that it writes a new name.
        let is_in_both =
            |path: &&String| newest.file(path).is_some() && self.seen.file(path).is_some();
        let edited = BTreeSet::from_iter(files.iter().filter(is_in_both).cloned());
        let is_during_start = self.running_starts > 0;
        let is_close = is_during_start
            || is_building
            || self
                .last_start_ended
                .is_some_and(|ended| now < ended + WINDOW);
        if let Some(hold) = &mut self.hold {
            if !edited.is_subset(&self.suspicion.files) {
                (self.hold, self.suspicion) = (None, Suspicion::default());
            } else if hold.until.is_some() || !is_close {
                hold.until = Some(now + QUIET);
            }
            return;
        }
        // A new lock file or signature alone changes no file, and comes from a person.
        let is_about_code = files.is_empty() || files.iter().any(|path| is_code(path));
        if !is_close || is_about_code != self.suspicion.is_about_code {
            self.suspicion = Suspicion {
                is_about_code,
                ..Suspicion::default()
            };
        }
        let suspicion = &mut self.suspicion;
        suspicion.files.extend(edited);
        suspicion.streak += u32::from(is_close);
        suspicion.evidence = if is_during_start {
            suspicion.evidence + 1
        } else {
            0
        };
        let thresholds = suspicion.thresholds();
        if suspicion.evidence >= thresholds.evidence || suspicion.streak >= thresholds.streak {
            self.hold = Some(Hold {
                files,
                until: (!suspicion.is_last_try).then(|| now + QUIET),
            });
        } else {
            suspicion.is_last_try = false;
        }
    }

    fn release(&mut self) {
        self.hold = None;
        self.suspicion.is_last_try = true;
    }
}

impl Suspicion {
    fn thresholds(&self) -> Thresholds {
        if self.is_about_code { CODE } else { DATA }
    }

    fn needs_probe(&self) -> bool {
        let first = self.thresholds().probe;
        let is_due = [first, first * 10, first * 100].contains(&self.streak);
        is_due || (self.streak > first && self.evidence > 0)
    }
}

fn is_code(path: &str) -> bool {
    path.ends_with(".rs") || path.ends_with(".so") || paths::file_name(path) == "Cargo.toml"
}
