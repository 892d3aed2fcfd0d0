//! Keeps each source's latest report, and merges them as a search path.

use super::inbox::{Inbox, SupervisorMessage};
use crate::control::trust::manifest::Manifest;
use crate::model::health::SourceHealth;
use crate::storage::data_dir::{DataDir, Sourced};
use replug_watcher::rollout::Terms;
use replug_watcher::text::one_line;
use replug_watcher::{Digest, Feed, Found, Listing, Name, Report, Snapshot, Source, SourceLimits};
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::{Duration, Instant};
use tokio::task::JoinSet;

/// A source that has said nothing for this long no longer holds up the others.
const FIRST_REPORT_TIMEOUT: Duration = Duration::from_secs(5);
/// The same, while it may hold a required plugin. Going on without that would end the start.
const REQUIRED_REPORT_TIMEOUT: Duration = Duration::from_secs(120);
/// The most odd entries of one source that are reported.
const MAX_NOTES: usize = 100;

pub(super) struct Sources {
    all: Vec<Watched>,
    tasks: JoinSet<()>,
    folders: Vec<String>,
    /// Counts the times that watching has begun. Reports from an earlier time are dropped.
    round: u64,
    round_began: Instant,
}

struct Watched {
    id: Arc<str>,
    source: Box<dyn Source>,
    /// The last that it reported. It stays in force during an outage.
    listing: Option<Listing>,
    outage: Option<String>,
    /// Its plugins have been tried, or its last good versions have served. This stays true.
    is_accounted_for: bool,
    /// What its listing passes over, and what another source shadows.
    passed_over: Vec<String>,
    /// Those, and the notes on its plugins, as last logged.
    notes: Vec<String>,
}

/// A plugin's newest source, from the first source that has one.
pub(super) struct Candidate {
    pub found: Found,
    pub source: Arc<str>,
    pub place: Arc<str>,
    /// It is the last good version, standing in for a source that cannot be read.
    pub is_last_good: bool,
    /// Its core, if only the project around it cannot be read.
    pub core: Option<Snapshot>,
    pub narrowed: Option<Narrowed>,
    pub terms: Terms,
}

/// A pin or a signature covers only part of what is offered, and only that is built.
pub(super) struct Narrowed {
    pub digest: Digest,
    pub notice: String,
}

impl Candidate {
    /// The digest of what is built from it.
    pub fn digest(&self) -> Option<Digest> {
        let whole = self.found.as_ref().ok().map(Snapshot::digest);
        self.narrowed
            .as_ref()
            .map(|narrowed| narrowed.digest)
            .or(whole)
    }

    /// The digest of the whole, where less is built.
    pub fn stands_for(&self) -> Option<Digest> {
        self.narrowed
            .as_ref()
            .and(self.found.as_ref().ok().map(Snapshot::digest))
    }
}

/// The plugins that are to switch with `name`. A manifest may have left some out, or renamed them.
pub(super) fn together_with(name: &Name, candidates: &BTreeMap<Name, Candidate>) -> Vec<Name> {
    let Some(own) = candidates
        .get(name)
        .filter(|own| !own.terms.together.is_empty())
    else {
        return Vec::new();
    };
    let is_named = |other: &Candidate| {
        other.source == own.source
            && own
                .terms
                .together
                .iter()
                .any(|place| **place == *other.place)
    };
    let others = candidates
        .iter()
        .filter(|(other, candidate)| *other != name && is_named(candidate));
    others.map(|(other, _)| other.clone()).collect()
}

impl Sources {
    pub fn new(sources: Vec<Box<dyn Source>>) -> Self {
        let watched = |source: Box<dyn Source>| Watched {
            id: source.id().into(),
            source,
            listing: None,
            outage: None,
            is_accounted_for: false,
            passed_over: Vec::new(),
            notes: Vec::new(),
        };
        Self {
            all: sources.into_iter().map(watched).collect(),
            tasks: JoinSet::new(),
            folders: Vec::new(),
            round: 0,
            round_began: Instant::now(),
        }
    }

    /// Begins to watch these folders of each source, unless it already does.
    pub fn watch(
        &mut self,
        folders: Vec<String>,
        limits: SourceLimits,
        data_dir: &DataDir,
        inbox: &Inbox,
    ) {
        if self.folders == folders {
            return;
        }
        self.stop();
        (self.folders, self.round) = (folders, self.round + 1);
        self.round_began = Instant::now();
        let round = self.round;
        for (index, watched) in self.all.iter_mut().enumerate() {
            (watched.listing, watched.outage) = (None, None);
            let inbox = inbox.clone();
            let receiver = move |report| {
                inbox.send(SupervisorMessage::Report {
                    round,
                    index,
                    report,
                })
            };
            let last_good = data_dir.last_good().values();
            let own = last_good.filter(|version| version.source == watched.id);
            let own = own.map(|version| (version.place.clone(), version.snapshot.clone()));
            let feed = Feed::new(limits, self.folders.clone(), receiver)
                .with_memo(data_dir.memo(&watched.id))
                .with_last_good(own.collect());
            self.tasks.spawn(watched.source.watch(feed));
        }
        self.tasks
            .spawn(inbox.send_after(FIRST_REPORT_TIMEOUT, SupervisorMessage::SourcesOverdue));
    }

    /// After this, `watch` begins anew even with the same folders.
    pub fn stop(&mut self) {
        self.folders.clear();
        self.tasks = JoinSet::new();
    }

    pub fn report(&mut self, round: u64, index: usize, report: Report) {
        let Some(watched) = self.all.get_mut(index).filter(|_| round == self.round) else {
            return;
        };
        match report {
            Report::Listing(listing) => {
                if watched.outage.take().is_some() {
                    tracing::info!("{} can be read again", watched.id);
                }
                watched.listing = Some(listing);
            }
            Report::Unavailable(reason) => {
                if watched.outage.as_ref() != Some(&reason) {
                    tracing::warn!(
                        "{}: {}; its plugins keep serving",
                        watched.id,
                        one_line(&reason)
                    );
                }
                watched.outage = Some(reason);
            }
        }
    }

    /// Stops waiting for the silent sources, unless a required plugin can only come from them: it
    /// may be downloading. Then this is due again later.
    pub fn mark_silent_as_unavailable(
        &mut self,
        last_good: &BTreeMap<Name, Sourced>,
        manifest: Option<&Manifest>,
        inbox: &Inbox,
    ) {
        let offered = Vec::from_iter(self.all.iter().map(|watched| watched.plugins(last_good)));
        let lacks_required = manifest
            .into_iter()
            .flat_map(Manifest::entries)
            .any(|entry| {
                entry.is_required
                    && !offered
                        .iter()
                        .any(|plugins| plugins.contains_key(&*entry.place))
            });
        // Only the first round is a start. Later, a missing plugin ends nothing.
        let is_starting = self.round == 1 && self.round_began.elapsed() < REQUIRED_REPORT_TIMEOUT;
        if lacks_required && is_starting && self.all.iter().any(Watched::is_silent) {
            self.tasks
                .spawn(inbox.send_after(FIRST_REPORT_TIMEOUT, SupervisorMessage::SourcesOverdue));
            return;
        }
        for index in 0..self.all.len() {
            if self.all[index].is_silent() {
                self.report(
                    self.round,
                    index,
                    Report::Unavailable("it has not answered yet".into()),
                );
            }
        }
    }

    /// Every plugin on offer, once each source has reported. One that has never been readable
    /// offers what last served from it.
    pub fn merge(
        &mut self,
        last_good: &BTreeMap<Name, Sourced>,
        manifest: Option<&Manifest>,
    ) -> Option<BTreeMap<Name, Candidate>> {
        if self.all.iter().any(Watched::is_silent) {
            return None;
        }
        let mut candidates: BTreeMap<Name, Candidate> = BTreeMap::new();
        for watched in &mut self.all {
            let mut notes = watched
                .listing
                .as_ref()
                .map_or(Vec::new(), |listing| listing.notes.clone());
            let plugins = watched.plugins(last_good);
            let named: Vec<(Name, _)> = match manifest.map(Manifest::entries) {
                Some(all) => all
                    .iter()
                    .filter_map(|entry| {
                        Some((entry.name.clone(), plugins.get_key_value(&*entry.place)?))
                    })
                    .collect(),
                None => plugins
                    .iter()
                    .filter_map(|entry| Some((entry.0.parse().ok()?, entry)))
                    .collect(),
            };
            for (name, (place, found)) in named {
                if let Some(first) = candidates.get(&name) {
                    notes.push(format!(
                        "{name} in {} is shadowed by the one in {}",
                        watched.id, first.source
                    ));
                } else {
                    let (source, is_last_good) = (watched.id.clone(), watched.listing.is_none());
                    candidates.insert(
                        name,
                        Candidate {
                            found: found.clone(),
                            source,
                            place: place.clone(),
                            is_last_good,
                            core: watched
                                .listing
                                .as_ref()
                                .and_then(|all| all.cores.get(place))
                                .cloned(),
                            narrowed: None,
                            terms: watched
                                .listing
                                .as_ref()
                                .and_then(|all| all.terms.get(place))
                                .cloned()
                                .unwrap_or_default(),
                        },
                    );
                }
            }
            watched.passed_over = notes;
        }
        Some(candidates)
    }

    /// Takes the notes on plugins, each with the id of its source.
    pub fn set_notes(&mut self, notes: &[(&str, String)]) {
        for watched in &mut self.all {
            let own = notes.iter().filter(|(source, _)| **source == *watched.id);
            let all = own
                .map(|(_, note)| note)
                .chain(&watched.passed_over)
                .cloned()
                .collect();
            watched.note(all);
        }
    }

    /// The id of a source of which it is not yet known what it should serve. One that cannot be read
    /// and has never served anything is such a source.
    pub fn first_unread(
        &mut self,
        candidates: &BTreeMap<Name, Candidate>,
        serves: impl Fn(&Name) -> bool,
        is_tried: impl Fn(&Name) -> bool,
    ) -> Option<String> {
        if !self.all.iter().any(Watched::is_silent) {
            for watched in self
                .all
                .iter_mut()
                .filter(|watched| !watched.is_accounted_for)
            {
                let own = candidates
                    .iter()
                    .filter(|(_, candidate)| candidate.source == watched.id);
                let mut own = own.map(|(name, _)| name).peekable();
                watched.is_accounted_for = match watched.listing {
                    Some(_) => own.all(&is_tried),
                    None => own.peek().is_some() && own.all(&serves),
                };
            }
        }
        let unread = self.all.iter().find(|watched| !watched.is_accounted_for);
        unread.map(|watched| watched.id.to_string())
    }

    pub fn health(&self) -> Vec<SourceHealth> {
        let have_all_reported = !self.all.iter().any(Watched::is_silent);
        let health = |watched: &Watched| SourceHealth {
            id: watched.id.to_string(),
            error: watched.outage.clone(),
            notes: watched.notes.clone(),
            position: watched
                .listing
                .as_ref()
                .and_then(|listing| listing.position)
                .filter(|_| have_all_reported),
        };
        self.all.iter().map(health).collect()
    }
}

impl Watched {
    fn is_silent(&self) -> bool {
        self.listing.is_none() && self.outage.is_none()
    }

    fn plugins(&self, last_good: &BTreeMap<Name, Sourced>) -> BTreeMap<Arc<str>, Found> {
        if let Some(listing) = &self.listing {
            return listing.plugins.clone();
        }
        let own = last_good
            .values()
            .filter(|version| version.source == self.id);
        own.map(|version| (version.place.clone(), Ok(version.snapshot.clone())))
            .collect()
    }

    /// Logs each note once, for as long as it holds.
    fn note(&mut self, mut notes: Vec<String>) {
        notes.truncate(MAX_NOTES);
        let known = BTreeSet::from_iter(&self.notes);
        for note in notes.iter().filter(|note| !known.contains(note)) {
            tracing::warn!("{}", one_line(note));
        }
        self.notes = notes;
    }
}
