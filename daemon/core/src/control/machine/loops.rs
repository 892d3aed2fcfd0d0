//! Ends reload loops: a plugin that writes into its own source when it starts would otherwise be
//! reloaded without end.
//!
//! A change that closely follows a start may just as well come from a person or a script. So after
//! several of those, a start is kept from going live for a moment. Nobody outside can react to it
//! yet, so a change that comes meanwhile is evidence. With enough evidence the plugin is held at the
//! version that it has. It gets one more try when its files are quiet, in case that was chance.
//!
//! A start that holds calls for a hand-over is not kept waiting, and so gives less evidence.

use super::notes;
use replug_watcher::{Snapshot, paths};
use std::collections::BTreeSet;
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

/// For one plugin.
pub(super) struct LoopGuard {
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
    pub fn new(snapshot: &Snapshot) -> Self {
        Self {
            seen: snapshot.clone(),
            passed: snapshot.clone(),
            running_starts: 0,
            last_start_ended: None,
            suspicion: Suspicion::default(),
            hold: None,
        }
    }

    /// Puts the earlier source back into `newest`, if the plugin is in a loop.
    pub fn filter(&mut self, newest: &mut Snapshot, is_building: bool, now: Instant) {
        if newest.revision() != self.seen.revision() {
            self.changed(newest, is_building, now);
        }
        self.seen = newest.clone();
        match self.hold {
            Some(_) => *newest = self.passed.clone(),
            None => self.passed = newest.clone(),
        }
    }

    /// Notes that a start begins, and gives how long to keep it from going live.
    pub fn starting(&mut self) -> Duration {
        self.running_starts += 1;
        if self.hold.is_none() && self.suspicion.needs_probe() {
            PROBE
        } else {
            Duration::ZERO
        }
    }

    pub fn started(&mut self, now: Instant) {
        self.running_starts = self.running_starts.saturating_sub(1);
        self.last_start_ended = Some(now);
    }

    /// When the hold is to be released, if there is one that ends by itself.
    pub fn deadline(&self) -> Option<Instant> {
        self.hold.as_ref()?.until
    }

    /// Ends the hold. True if there was one.
    pub fn release(&mut self) -> bool {
        let was_held = self.hold.take().is_some();
        self.suspicion.is_last_try |= was_held;
        was_held
    }

    /// Why the plugin is not reloaded, if it is held.
    pub fn note(&self) -> Option<String> {
        let files = notes::list_files(&self.seen, &self.hold.as_ref()?.files);
        Some(format!(
            "a reload loop was ended, as {files} changes whenever the plugin starts: let it write \
             to host::data_dir() instead of its own source, or name that in `exclude` under \
             [package.metadata.replug]"
        ))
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
