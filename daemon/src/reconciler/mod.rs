//! Decides what to build, start, swap in and remove. It does no I/O and reads no clock: inputs go
//! in, effects come out, and the supervisor carries them out in order.

mod order;
#[cfg(test)]
mod tests;

pub(crate) use order::Needs;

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

/// All that is asked of one plugin.
#[derive(Debug)]
pub(crate) struct Wish<V> {
    pub name: Name,
    pub want: Want<V>,
    /// What served last, if it still may. Without one, whatever serves has to go.
    pub last_good: Option<V>,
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
    /// Everything that is wanted now, and whether a first scan must start it in this order.
    Listed {
        wishes: Vec<Wish<V>>,
        is_ordered: bool,
    },
    Built(Ticket, Result<Needs, Failure>),
    /// With what it provides, which an executable tells only when it runs.
    Started(Ticket, Result<Vec<Name>, Failure>),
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
    /// One of the first listing has had its chance: the nth, of so many.
    Tried(Name, usize, usize),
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
    /// It changed in a way that none of the others describes.
    Status,
}

pub(crate) struct Reconciler<V> {
    plugins: BTreeMap<Name, Plugin<V>>,
    attempts: BTreeMap<Ticket, Attempt<V>>,
    first_scan: FirstScan,
    /// What the host itself provides.
    services: BTreeSet<Name>,
    commits: u64,
    last_ticket: Ticket,
    effects: Vec<Effect<V>>,
}

enum FirstScan {
    Awaited,
    /// `places` is empty unless they must start in order.
    UnderWay {
        untried: Vec<Name>,
        total: usize,
        places: BTreeMap<Name, usize>,
    },
    Settled,
}

pub(crate) struct Plugin<V> {
    pub want: Want<V>,
    pub standing: Standing,
    pub serving: Option<V>,
    /// What serves may do so only until its replacement is ready.
    is_revoked: bool,
    /// Those of the serving version.
    needs: Needs,
    /// Its place in the order in which the plugins began to serve.
    first_served: u64,
}

struct Attempt<V> {
    name: Name,
    version: V,
    /// It restores the last good version, and matters only while nothing serves.
    is_fallback: bool,
    stage: Stage,
    needs: Needs,
    /// How long to rest after the next passing failure.
    rest: Duration,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    Building,
    /// Built, and waiting for its turn to start.
    Waiting,
    /// Built, and reported as lacking something that it requires.
    Blocked,
    Starting,
    Resting,
}

impl<V: Clone + PartialEq> Reconciler<V> {
    pub fn new(services: BTreeSet<Name>) -> Self {
        Self {
            plugins: BTreeMap::new(),
            attempts: BTreeMap::new(),
            first_scan: FirstScan::Awaited,
            services,
            commits: 0,
            last_ticket: 0,
            effects: Vec::new(),
        }
    }

    pub fn plugin(&self, name: &str) -> Option<&Plugin<V>> {
        self.plugins.get(name)
    }

    pub fn step(&mut self, input: Input<V>) -> Vec<Effect<V>> {
        match input {
            Input::Listed { wishes, is_ordered } => self.listed(wishes, is_ordered),
            Input::Built(ticket, Ok(needs)) => {
                self.attempts.entry(ticket).and_modify(|attempt| attempt.needs = needs);
                self.advance(ticket, Stage::Building, Stage::Waiting);
            }
            Input::Started(ticket, Ok(provides)) => {
                self.attempts.entry(ticket).and_modify(|attempt| attempt.needs.provides = provides);
                self.commit(ticket);
            }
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
        self.start_what_may();
        self.evict_the_revoked();
        self.settle();
        std::mem::take(&mut self.effects)
    }

    fn listed(&mut self, wishes: Vec<Wish<V>>, is_ordered: bool) {
        let names = BTreeSet::from_iter(wishes.iter().map(|wish| &wish.name));
        let gone = self.plugins.extract_if(.., |name, _| !names.contains(name));
        for (name, plugin) in Vec::from_iter(gone) {
            self.cancel(&name, |_| true);
            if plugin.serving.is_some() {
                self.effects.push(Effect::Retire(name.clone()));
            }
            let change = plugin.serving.map_or(Change::Status, |_| Change::Remove);
            self.effects.push(Effect::Announce(name, change));
        }
        if matches!(self.first_scan, FirstScan::Awaited) {
            let untried = wishes.iter().map(|wish| wish.name.clone()).collect();
            let places = wishes
                .iter()
                .filter(|_| is_ordered)
                .map(|wish| wish.name.clone())
                .zip(0..)
                .collect();
            self.first_scan = FirstScan::UnderWay { untried, total: wishes.len(), places };
        }
        for Wish { name, want, last_good } in wishes {
            let is_revoked = last_good.is_none();
            let known = self.plugin(&name);
            let is_changed = known.is_none_or(|plugin| plugin.want != want);
            let is_news = is_changed || known.is_some_and(|plugin| plugin.is_revoked);
            let fallback = last_good.filter(|old| want != Want::Version(old.clone()));
            if let Some(old) = fallback.filter(|_| is_news && self.lacks_cover(&name)) {
                self.attempt(&name, old, true);
            }
            if is_changed {
                self.change(name.clone(), want);
            }
            if is_revoked {
                self.cancel(&name, |attempt| attempt.is_fallback);
            }
            self.plugins.entry(name).and_modify(|plugin| plugin.is_revoked = is_revoked);
        }
    }

    /// Whether nothing serves, and no last good version is on its way.
    fn lacks_cover(&self, name: &Name) -> bool {
        self.plugin(name).is_none_or(|plugin| plugin.serving.is_none())
            && !self.attempts.values().any(|attempt| attempt.is_fallback && attempt.name == *name)
    }

    fn change(&mut self, name: Name, want: Want<V>) {
        self.cancel(&name, |attempt| {
            !attempt.is_fallback || matches!(&want, Want::Version(v) if *v == attempt.version)
        });
        let plugin = self.plugins.entry(name.clone()).or_insert_with(|| Plugin {
            want: want.clone(),
            standing: Standing::Building,
            serving: None,
            is_revoked: false,
            needs: Needs::default(),
            first_served: 0,
        });
        plugin.want = want.clone();
        let serving = plugin.serving.clone();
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
            needs: Needs::default(),
            rest: FIRST_RETRY,
        };
        self.attempts.insert(self.last_ticket, attempt);
    }

    fn advance(&mut self, ticket: Ticket, from: Stage, to: Stage) -> bool {
        let attempt = self.attempts.get_mut(&ticket).filter(|attempt| attempt.stage == from);
        attempt.map(|attempt| attempt.stage = to).is_some()
    }

    fn commit(&mut self, ticket: Ticket) {
        let Some(Attempt { name, version, is_fallback, needs, .. }) = self.attempts.remove(&ticket)
        else {
            return;
        };
        self.cancel(&name, |attempt| attempt.is_fallback);
        let plugin = self.plugins.get_mut(&name).expect("removal cancels a plugin's attempts");
        let change = plugin.serving.replace(version).map_or(Change::Add, |_| Change::Update);
        (plugin.is_revoked, plugin.needs) = (false, needs);
        self.commits += 1;
        if change == Change::Add {
            plugin.first_served = self.commits;
        }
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

    fn evict_the_revoked(&mut self) {
        for (name, plugin) in &mut self.plugins {
            if plugin.is_revoked
                && plugin.standing != Standing::Building
                && plugin.serving.take().is_some()
            {
                self.effects.extend([
                    Effect::Retire(name.clone()),
                    Effect::Announce(name.clone(), Change::Remove),
                ]);
            }
        }
    }
}
