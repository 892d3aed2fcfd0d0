//! Decides what to build, start, swap in and remove. It does no I/O and reads no clock: inputs go
//! in, effects come out, and the supervisor carries them out in order.

#[cfg(test)]
mod tests;

use crate::{Diagnostic, Name};
use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

const FIRST_RETRY: Duration = Duration::from_secs(1);
const LONGEST_RETRY: Duration = Duration::from_secs(60);

/// Names one attempt to bring one version to life. Results with a withdrawn ticket are ignored.
pub(crate) type Ticket = u64;

/// What the sources ask of one plugin. Versions `V` are equal if they would build the same.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Want<V> {
    Version(V),
    /// Its source cannot be read.
    Broken(String),
    /// Its source is not allowed to load.
    Refused(String),
}

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Failure {
    pub message: String,
    pub diagnostics: Vec<Diagnostic>,
    /// Trying again may succeed.
    pub is_passing: bool,
}

impl Failure {
    pub fn passing(message: String) -> Self {
        Self { is_passing: true, ..message.into() }
    }
}

impl From<&str> for Failure {
    fn from(message: &str) -> Self {
        message.to_owned().into()
    }
}

impl From<String> for Failure {
    fn from(message: String) -> Self {
        Self { message, ..Self::default() }
    }
}

/// How the wanted version fares.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Standing {
    Building,
    Ready,
    Failed(Failure),
    Skipped(String),
}

#[derive(Debug)]
pub(crate) enum Input<V> {
    /// Everything that is wanted now.
    Listed(BTreeMap<Name, Want<V>>),
    Built(Ticket, Result<(), Failure>),
    Started(Ticket, Result<(), Failure>),
    RetryDue(Ticket),
    /// Start the wanted version again, even if it is serving.
    Reload(Name),
}

#[derive(Debug, PartialEq)]
pub(crate) enum Effect<V> {
    Build(Ticket, Name, V),
    Start(Ticket),
    RetryAfter(Ticket, Duration),
    /// Withdraws the ticket.
    Cancel(Ticket),
    /// Makes the started version serve, and retires the one before.
    Commit(Ticket),
    /// Stops serving the plugin.
    Retire(Name),
    Announce(Name, Change),
    FallbackFailed(Name, String),
    /// Every plugin of the first listing has had its chance.
    Settled,
}

/// What subscribers are told.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Change {
    Building,
    Add,
    Update,
    Remove,
    Failed,
    Skipped,
    /// Its status changed in a way that none of the others describes.
    Status,
}

pub(crate) struct Reconciler<V> {
    plugins: BTreeMap<Name, Plugin<V>>,
    attempts: BTreeMap<Ticket, Attempt<V>>,
    /// What served before the restart. Used up by the first listing.
    last_good: BTreeMap<Name, V>,
    /// The plugins of the first listing that are still at work; `None` before and after.
    unsettled: Option<BTreeSet<Name>>,
    has_listing: bool,
    last_ticket: Ticket,
    effects: Vec<Effect<V>>,
}

pub(crate) struct Plugin<V> {
    pub want: Want<V>,
    pub standing: Standing,
    pub serving: Option<V>,
}

struct Attempt<V> {
    name: Name,
    version: V,
    /// It restores the last good version, and matters only while nothing serves.
    is_fallback: bool,
    stage: Stage,
    /// How long to rest after the next passing failure.
    rest: Duration,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    Building,
    Starting,
    Resting,
}

impl<V: Clone + PartialEq> Reconciler<V> {
    pub fn new(last_good: BTreeMap<Name, V>) -> Self {
        Self {
            plugins: BTreeMap::new(),
            attempts: BTreeMap::new(),
            last_good,
            unsettled: None,
            has_listing: false,
            last_ticket: 0,
            effects: Vec::new(),
        }
    }

    pub fn plugin(&self, name: &str) -> Option<&Plugin<V>> {
        self.plugins.get(name)
    }

    pub fn step(&mut self, input: Input<V>) -> Vec<Effect<V>> {
        match input {
            Input::Listed(wants) => self.listed(wants),
            Input::Built(ticket, Ok(())) => {
                if self.advance(ticket, Stage::Building, Stage::Starting) {
                    self.effects.push(Effect::Start(ticket));
                }
            }
            Input::Started(ticket, Ok(())) => self.commit(ticket),
            Input::Built(ticket, Err(failure)) | Input::Started(ticket, Err(failure)) => {
                self.fail(ticket, failure);
            }
            Input::RetryDue(ticket) => {
                if self.advance(ticket, Stage::Resting, Stage::Building) {
                    let Attempt { name, version, .. } = &self.attempts[&ticket];
                    self.effects.push(Effect::Build(ticket, name.clone(), version.clone()));
                }
            }
            Input::Reload(name) => {
                if let Some(Want::Version(version)) = self.plugin(&name).map(|p| p.want.clone()) {
                    self.cancel(&name, |attempt| !attempt.is_fallback);
                    self.pursue(&name, version);
                }
            }
        }
        self.settle();
        std::mem::take(&mut self.effects)
    }

    fn listed(&mut self, wants: BTreeMap<Name, Want<V>>) {
        let gone = self.plugins.extract_if(.., |name, _| !wants.contains_key(name));
        for (name, plugin) in Vec::from_iter(gone) {
            self.cancel(&name, |_| true);
            if plugin.serving.is_some() {
                self.effects.push(Effect::Retire(name.clone()));
            }
            let change = plugin.serving.map_or(Change::Status, |_| Change::Remove);
            self.effects.push(Effect::Announce(name, change));
        }
        if !std::mem::replace(&mut self.has_listing, true) {
            self.unsettled = Some(wants.keys().cloned().collect());
        }
        for (name, want) in wants {
            if self.plugin(&name).is_none_or(|plugin| plugin.want != want) {
                self.change(name, want);
            }
        }
        self.last_good.clear();
    }

    fn change(&mut self, name: Name, want: Want<V>) {
        self.cancel(&name, |attempt| {
            !attempt.is_fallback || matches!(&want, Want::Version(v) if *v == attempt.version)
        });
        let serving = self.plugins.remove(&name).and_then(|plugin| plugin.serving);
        let plugin =
            Plugin { want: want.clone(), standing: Standing::Building, serving: serving.clone() };
        self.plugins.insert(name.clone(), plugin);
        let last_good = self.last_good.remove(&name);
        if let Some(old) = last_good.filter(|old| want != Want::Version(old.clone())) {
            self.attempt(&name, old, true);
        }
        match want {
            Want::Version(version) if Some(&version) == serving.as_ref() => {
                self.stand(&name, Standing::Ready, Change::Status);
            }
            Want::Version(version) => self.pursue(&name, version),
            Want::Broken(why) => self.stand(&name, Standing::Failed(why.into()), Change::Failed),
            Want::Refused(why) => self.stand(&name, Standing::Skipped(why), Change::Skipped),
        }
    }

    fn pursue(&mut self, name: &Name, version: V) {
        self.attempt(name, version, false);
        self.stand(name, Standing::Building, Change::Building);
    }

    fn attempt(&mut self, name: &Name, version: V, is_fallback: bool) {
        self.last_ticket += 1;
        self.effects.push(Effect::Build(self.last_ticket, name.clone(), version.clone()));
        let attempt = Attempt {
            name: name.clone(),
            version,
            is_fallback,
            stage: Stage::Building,
            rest: FIRST_RETRY,
        };
        self.attempts.insert(self.last_ticket, attempt);
    }

    fn advance(&mut self, ticket: Ticket, from: Stage, to: Stage) -> bool {
        let attempt = self.attempts.get_mut(&ticket).filter(|attempt| attempt.stage == from);
        attempt.map(|attempt| attempt.stage = to).is_some()
    }

    fn commit(&mut self, ticket: Ticket) {
        let Some(Attempt { name, version, is_fallback, .. }) = self.attempts.remove(&ticket) else {
            return;
        };
        self.cancel(&name, |attempt| attempt.is_fallback);
        let plugin = self.plugins.get_mut(&name).expect("removal cancels a plugin's attempts");
        let change = plugin.serving.replace(version).map_or(Change::Add, |_| Change::Update);
        if !is_fallback {
            plugin.standing = Standing::Ready;
        }
        self.effects.extend([Effect::Commit(ticket), Effect::Announce(name, change)]);
    }

    fn fail(&mut self, ticket: Ticket, failure: Failure) {
        let Some(attempt) = self.attempts.get_mut(&ticket) else {
            return;
        };
        let (name, is_fallback) = (attempt.name.clone(), attempt.is_fallback);
        if failure.is_passing {
            self.effects.push(Effect::RetryAfter(ticket, attempt.rest));
            attempt.stage = Stage::Resting;
            attempt.rest = (attempt.rest * 2).min(LONGEST_RETRY);
        } else {
            self.attempts.remove(&ticket);
            self.effects.push(Effect::Cancel(ticket));
        }
        if is_fallback {
            return self.effects.push(Effect::FallbackFailed(name, failure.message));
        }
        let standing = Standing::Failed(failure);
        if self.plugins[&name].standing != standing {
            self.stand(&name, standing, Change::Failed);
        }
    }

    fn stand(&mut self, name: &Name, standing: Standing, change: Change) {
        if let Some(plugin) = self.plugins.get_mut(name) {
            plugin.standing = standing;
        }
        self.effects.push(Effect::Announce(name.clone(), change));
    }

    fn cancel(&mut self, name: &Name, which: impl Fn(&Attempt<V>) -> bool) {
        let withdrawn = self.attempts.extract_if(.., |_, a| a.name == *name && which(a));
        self.effects.extend(withdrawn.map(|(ticket, _)| Effect::Cancel(ticket)));
    }

    fn settle(&mut self) {
        let Some(unsettled) = &mut self.unsettled else {
            return;
        };
        let working = self.attempts.values().filter(|attempt| attempt.stage != Stage::Resting);
        let working = BTreeSet::from_iter(working.map(|attempt| &attempt.name));
        unsettled.retain(|name| working.contains(name));
        if unsettled.is_empty() {
            self.unsettled = None;
            self.effects.push(Effect::Settled);
        }
    }
}
