//! Keeps each source's latest report, and merges them as a search path.

use super::messages::{Effect, Step};
use super::version::Offer;
use crate::control::trust::manifest::Manifest;
use crate::model::health::SourceHealth;
use crate::storage::records::Sourced;
use replug_watcher::text::one_line;
use replug_watcher::{Found, Listing, Name, Report};
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::{Duration, Instant};
use tracing::Level;

/// A source that has said nothing for this long no longer holds up the others.
const FIRST_REPORT_TIMEOUT: Duration = Duration::from_secs(5);
/// The same, while it may hold a required plugin. Going on without that would end the start.
const REQUIRED_REPORT_TIMEOUT: Duration = Duration::from_secs(120);
/// The most odd entries of one source that are reported.
const MAX_NOTES: usize = 100;

pub(super) struct Sources {
    all: Vec<Watched>,
    folders: Vec<String>,
    /// Counts the times that watching has begun. Reports from an earlier time are dropped.
    round: u64,
    created: Instant,
    /// When to stop waiting for the sources that are silent.
    overdue_at: Instant,
}

#[derive(Default)]
struct Watched {
    id: Arc<str>,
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

/// How far one of a source's plugins has come.
pub(super) struct Outcome {
    pub serves: bool,
    pub is_building: bool,
}

impl Sources {
    pub fn new(ids: Vec<Arc<str>>, now: Instant) -> Self {
        let watched = |id| Watched {
            id,
            ..Watched::default()
        };
        Self {
            all: ids.into_iter().map(watched).collect(),
            folders: Vec::new(),
            round: 0,
            created: now,
            overdue_at: now,
        }
    }

    /// Begins to watch these folders of each source, unless it already does.
    pub fn watch(&mut self, folders: Vec<String>, step: &mut Step) {
        if self.round == 0 || self.folders != folders {
            self.folders = folders;
            self.watch_again(step);
        }
    }

    pub fn watch_again(&mut self, step: &mut Step) {
        for watched in &mut self.all {
            (watched.listing, watched.outage) = (None, None);
        }
        self.round += 1;
        self.overdue_at = step.now.instant + FIRST_REPORT_TIMEOUT;
        step.push(Effect::Watch {
            round: self.round,
            folders: self.folders.clone(),
        });
    }

    pub fn report(&mut self, round: u64, index: usize, report: Report, step: &mut Step) {
        if let Some(watched) = self.all.get_mut(index).filter(|_| round == self.round) {
            watched.report(report, step);
        }
    }

    /// Until this is so, nothing is decided: a silent source may shadow any plugin of a later one.
    pub fn have_reported(&self) -> bool {
        self.round > 0 && !self.all.iter().any(Watched::is_silent)
    }

    pub fn deadline(&self) -> Option<Instant> {
        (!self.have_reported()).then_some(self.overdue_at)
    }

    /// Stops waiting for the silent sources, unless a required plugin can only come from them: it
    /// may be downloading. Then this is due again later.
    pub fn give_up_waiting(
        &mut self,
        stable: &[&Sourced],
        manifest: Option<&Manifest>,
        step: &mut Step,
    ) {
        let offered = Vec::from_iter(self.all.iter().map(|watched| watched.plugins(stable)));
        let is_offered = |place: &str| offered.iter().any(|plugins| plugins.contains_key(place));
        let mut entries = manifest.into_iter().flat_map(Manifest::entries);
        let lacks_required = entries.any(|entry| entry.is_required && !is_offered(&entry.place));
        // Only the first round is a start. Later, a missing plugin ends nothing.
        let now = step.now.instant;
        if lacks_required && self.round == 1 && now < self.created + REQUIRED_REPORT_TIMEOUT {
            self.overdue_at = now + FIRST_REPORT_TIMEOUT;
            return;
        }
        for watched in self.all.iter_mut().filter(|watched| watched.is_silent()) {
            watched.report(Report::Unavailable("it has not answered yet".into()), step);
        }
    }

    /// Every plugin on offer. A source that has never been readable offers those of the `stable`
    /// versions that came from it.
    pub fn merge(
        &mut self,
        stable: &[&Sourced],
        manifest: Option<&Manifest>,
    ) -> BTreeMap<Name, Offer> {
        let (mut offers, unlisted) = (BTreeMap::<Name, Offer>::new(), Listing::default());
        for watched in &mut self.all {
            let (plugins, listing) = (
                watched.plugins(stable),
                watched.listing.as_ref().unwrap_or(&unlisted),
            );
            let mut named: Vec<(Name, &Arc<str>)> = match manifest.map(Manifest::entries) {
                Some(entries) => entries
                    .iter()
                    .filter_map(|entry| {
                        Some((entry.name.clone(), plugins.get_key_value(&*entry.place)?.0))
                    })
                    .collect(),
                None => plugins
                    .keys()
                    .filter_map(|place| Some((place.parse().ok()?, place)))
                    .collect(),
            };
            let mut notes = listing.notes.clone();
            named.retain(|(name, _)| {
                let Some(first) = offers.get(name) else {
                    return true;
                };
                notes.push(format!(
                    "{name} in {} is shadowed by the one in {}",
                    watched.id, first.source
                ));
                false
            });
            let mut teams = teams_of(&named, listing);
            for (name, place) in &named {
                let offer = Offer {
                    found: plugins[*place].clone(),
                    source: watched.id.clone(),
                    place: Arc::clone(place),
                    is_last_good: watched.listing.is_none(),
                    core: listing.cores.get(*place).cloned(),
                    narrowed: None,
                    together: teams.remove(name).into_iter().flatten().collect(),
                    trial: listing.terms.get(*place).and_then(|terms| terms.trial),
                };
                offers.insert(name.clone(), offer);
            }
            watched.passed_over = notes;
        }
        offers
    }

    /// Tells how the sources fare. Each of the `notes` on a plugin comes with the id of its source,
    /// and is logged once for as long as it holds.
    pub fn publish(&mut self, notes: &[(&str, String)], step: &mut Step) {
        let (have_reported, mut all) = (self.have_reported(), Vec::new());
        for watched in &mut self.all {
            let own = notes.iter().filter(|(source, _)| **source == *watched.id);
            let own = own.map(|(_, note)| note).chain(&watched.passed_over);
            let own = Vec::from_iter(own.take(MAX_NOTES).cloned());
            let known = BTreeSet::from_iter(&watched.notes);
            for note in own.iter().filter(|note| !known.contains(note)) {
                step.log(Level::WARN, one_line(note).to_string());
            }
            watched.notes.clone_from(&own);
            let position = watched
                .listing
                .as_ref()
                .and_then(|listing| listing.position);
            all.push(SourceHealth {
                id: watched.id.to_string(),
                error: watched.outage.clone(),
                notes: own,
                position: position.filter(|_| have_reported),
            });
        }
        step.push(Effect::SourcesChanged(all));
    }

    /// Notes of which sources it is now known what they should serve. That is not so for one that
    /// cannot be read and has never served anything.
    pub fn account_for(&mut self, plugins_of: impl Fn(&str) -> Vec<Outcome>) {
        for watched in self
            .all
            .iter_mut()
            .filter(|watched| !watched.is_accounted_for)
        {
            let own = plugins_of(&watched.id);
            watched.is_accounted_for = match watched.listing {
                Some(_) => own
                    .iter()
                    .all(|plugin| plugin.serves || !plugin.is_building),
                None => !own.is_empty() && own.iter().all(|plugin| plugin.serves),
            };
        }
    }

    /// The id of a source that is not accounted for yet.
    pub fn first_unread(&self) -> Option<&str> {
        let unread = self.all.iter().find(|watched| !watched.is_accounted_for);
        unread.map(|watched| &*watched.id)
    }
}

impl Watched {
    fn is_silent(&self) -> bool {
        self.listing.is_none() && self.outage.is_none()
    }

    fn report(&mut self, report: Report, step: &mut Step) {
        let id = &self.id;
        match report {
            Report::Listing(listing) => {
                if self.outage.take().is_some() {
                    step.log(Level::INFO, format!("{id} can be read again"));
                }
                self.listing = Some(listing);
            }
            Report::Unavailable(reason) => {
                if self.outage.as_ref() != Some(&reason) {
                    let line = format!("{id}: {}; its plugins keep serving", one_line(&reason));
                    step.log(Level::WARN, line);
                }
                self.outage = Some(reason);
            }
        }
    }

    fn plugins(&self, stable: &[&Sourced]) -> BTreeMap<Arc<str>, Found> {
        if let Some(listing) = &self.listing {
            return listing.plugins.clone();
        }
        let own = stable.iter().filter(|version| version.source == self.id);
        own.map(|version| (version.place.clone(), Ok(version.snapshot.clone())))
            .collect()
    }
}

/// For each of the `named` plugins, those that are to switch with it. It is enough for one of two to
/// name the other. So a fix that is pushed alone for the one that failed still switches with the rest.
fn teams_of(named: &[(Name, &Arc<str>)], listing: &Listing) -> BTreeMap<Name, BTreeSet<Name>> {
    let mut teams = BTreeMap::<Name, BTreeSet<Name>>::new();
    for (name, place) in named {
        for wanted in listing
            .terms
            .get(*place)
            .into_iter()
            .flat_map(|terms| &terms.together)
        {
            // A manifest may have left some of them out, or renamed them.
            for (other, _) in named
                .iter()
                .filter(|(other, place)| other != name && ***place == **wanted)
            {
                teams.entry(name.clone()).or_default().insert(other.clone());
                teams.entry(other.clone()).or_default().insert(name.clone());
            }
        }
    }
    teams
}
