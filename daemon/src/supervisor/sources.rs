//! Keeps each source's latest report, and merges them as a search path.

use super::Message;
use crate::board::SourceHealth;
use crate::store::{Sourced, Store};
use crate::text::one_line;
use crate::{Name, Source};
use replug_watcher::{Feed, Found, Listing, Report, SourceLimits};
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::mpsc::UnboundedSender;
use tokio::task::JoinSet;

/// A source that has said nothing for this long no longer holds up the others.
const FIRST_REPORT: Duration = Duration::from_secs(5);
/// The most odd entries of one source that are reported.
const MOST_NOTES: usize = 100;

pub(super) struct Sources {
    all: Vec<Watched>,
    tasks: JoinSet<()>,
}

struct Watched {
    id: Arc<str>,
    source: Box<dyn Source>,
    /// The last that it gave. An outage leaves it standing.
    listing: Option<Listing>,
    outage: Option<String>,
    notes: Vec<String>,
}

/// A plugin's newest source, from the first source that has one.
pub(super) struct Offer {
    pub found: Found,
    pub source: Arc<str>,
    pub place: Arc<str>,
}

impl Sources {
    pub fn new(sources: Vec<Box<dyn Source>>) -> Self {
        let watched = |source: Box<dyn Source>| Watched {
            id: source.id().into(),
            source,
            listing: None,
            outage: None,
            notes: Vec::new(),
        };
        Self { all: sources.into_iter().map(watched).collect(), tasks: JoinSet::new() }
    }

    pub fn watch(&mut self, limits: SourceLimits, store: &Store, inbox: &UnboundedSender<Message>) {
        for (index, watched) in self.all.iter().enumerate() {
            let inbox = inbox.clone();
            let receiver = move |report| drop(inbox.send(Message::Report(index, report)));
            let feed = Feed::new(limits, vec![String::new()], receiver);
            self.tasks.spawn(watched.source.watch(feed.with_memo(store.memo(&watched.id))));
        }
        let inbox = inbox.clone();
        self.tasks.spawn(async move {
            tokio::time::sleep(FIRST_REPORT).await;
            let _ = inbox.send(Message::SourcesOverdue);
        });
    }

    pub fn stop(&mut self) {
        self.tasks.abort_all();
    }

    pub fn report(&mut self, index: usize, report: Report) {
        let watched = &mut self.all[index];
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

    pub fn give_up_on_the_silent(&mut self) {
        for index in 0..self.all.len() {
            if self.all[index].is_silent() {
                self.report(index, Report::Unavailable("it has not answered yet".into()));
            }
        }
    }

    /// Every plugin on offer, once each source has spoken. One that has never been readable
    /// offers what last served from it.
    pub fn merge(&mut self, last_good: &BTreeMap<Name, Sourced>) -> Option<BTreeMap<Name, Offer>> {
        if self.all.iter().any(Watched::is_silent) {
            return None;
        }
        let mut offers: BTreeMap<Name, Offer> = BTreeMap::new();
        for watched in &mut self.all {
            let mut notes = watched.listing.as_ref().map_or(Vec::new(), |l| l.notes.clone());
            for (place, found) in watched.plugins(last_good) {
                let Ok(name) = place.parse::<Name>() else { continue };
                if let Some(first) = offers.get(&name) {
                    notes.push(format!(
                        "{name} in {} is shadowed by the one in {}",
                        watched.id, first.source
                    ));
                } else {
                    let source = watched.id.clone();
                    offers.insert(name, Offer { found, source, place });
                }
            }
            watched.note(notes);
        }
        Some(offers)
    }

    pub fn health(&self) -> Vec<SourceHealth> {
        let is_heard = !self.all.iter().any(Watched::is_silent);
        let health = |watched: &Watched| SourceHealth {
            id: watched.id.to_string(),
            error: watched.outage.clone(),
            notes: watched.notes.clone(),
            position: watched
                .listing
                .as_ref()
                .and_then(|listing| listing.position)
                .filter(|_| is_heard),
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
        let own = last_good.values().filter(|version| version.source == self.id);
        own.map(|version| (version.place.clone(), Ok(version.snapshot.clone()))).collect()
    }

    /// Logs each note once, for as long as it holds.
    fn note(&mut self, mut notes: Vec<String>) {
        notes.truncate(MOST_NOTES);
        let known = BTreeSet::from_iter(&self.notes);
        for note in notes.iter().filter(|note| !known.contains(note)) {
            tracing::warn!("{}", one_line(note));
        }
        self.notes = notes;
    }
}
