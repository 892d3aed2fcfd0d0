//! Decides what to build, start, swap in and remove. It does no I/O and reads no clock: inputs go
//! in, effects come out, and the supervisor carries them out in order.

pub(crate) mod order;
#[cfg(test)]
mod tests;
mod together;

use crate::model::error::LoadError;
use order::Needs;
use replug_watcher::Name;
use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

const FIRST_BACKOFF: Duration = Duration::from_secs(1);
const MAX_BACKOFF: Duration = Duration::from_secs(60);

/// Names one attempt to bring one version to life. Results with a withdrawn ticket are ignored.
pub(crate) type Ticket = u64;

/// What the sources ask of one plugin. Versions `V` are equal if they would build the same.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Desired<V> {
    Version(V),
    /// Its source cannot be read.
    Broken(String),
    /// Its source is not allowed to load.
    Refused(String),
}

/// All that is asked of one plugin.
#[derive(Debug)]
pub(crate) struct DesiredPlugin<V> {
    pub name: Name,
    pub desired: Desired<V>,
    /// What served last, if it still may. Without one, whatever serves has to go.
    pub last_good: Option<V>,
    /// The plugins that must switch to their desired versions when it does.
    pub together: Vec<Name>,
}

/// How the plugins of the first scan start.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum StartOrder {
    /// One after another, as a manifest lists them.
    AsListed,
    /// Each as soon as it is built.
    Any,
}

/// How the desired version fares.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum VersionStatus {
    Building,
    Ready,
    Failed(LoadError),
    Skipped(String),
}

#[derive(Debug)]
pub(crate) enum Input<V> {
    /// Everything that is desired now.
    Listed {
        plugins: Vec<DesiredPlugin<V>>,
        order: StartOrder,
    },
    /// The build has to compile, and a library of the same version is kept from an earlier run.
    StandInFound(Ticket),
    Built(Ticket, Result<Built, LoadError>),
    /// With what it provides, which an executable tells only when it runs.
    Started(Ticket, Result<Vec<Name>, LoadError>),
    /// It has failed only because one that started with it has.
    NotStarted(Ticket),
    RetryDue(Ticket),
    /// Start the desired version again, even if it is serving.
    Reload(Name),
    /// What served has stopped for good.
    Lost(Name),
    /// What serves as these plugins must give way, all at once, to the last good versions of the next
    /// listing. It serves until then.
    GoBack(Vec<Name>),
}

/// What a build has come to.
#[derive(Clone, Debug, Default)]
pub(crate) struct Built {
    pub needs: Needs,
    /// It is the kept library, which serves only until its version has been built again.
    pub is_stand_in: bool,
}

#[derive(Debug, PartialEq)]
pub(crate) enum Effect<V> {
    Build(Ticket, Name, V, Purpose),
    /// Several start together, and all of them succeed or none does. They are in the order of their names.
    Start(Vec<Ticket>),
    RetryAfter(Ticket, Duration),
    /// Withdraws the ticket.
    Cancel(Ticket),
    /// Makes the started version serve, and retires the one before.
    Commit(Ticket),
    /// Stops serving the plugin.
    Retire(Name),
    Announce(Name, Change),
    FallbackFailed(Name, LoadError),
    /// A plugin of the first scan serves or has failed.
    Tried {
        name: Name,
        nth: usize,
        total: usize,
    },
    /// They all do or have.
    FirstScanDone,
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
    plugins: BTreeMap<Name, PluginState<V>>,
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
    /// `positions` is empty unless they must start in order.
    UnderWay {
        untried: Vec<Name>,
        total: usize,
        positions: BTreeMap<Name, usize>,
    },
    Done,
}

struct PluginState<V> {
    desired: Desired<V>,
    status: VersionStatus,
    serving: Option<V>,
    is_stand_in: bool,
    /// Without one, the rules no longer allow what serves, and that stays only while a replacement
    /// is being built.
    last_good: Option<V>,
    together: Vec<Name>,
    /// While what serves is to give way to the last good version: all the plugins that go back with it.
    going_back: Option<Vec<Name>>,
    /// Those of the serving version.
    needs: Needs,
    /// Its place in the order in which the plugins began to serve.
    first_served: u64,
}

impl<V> PluginState<V> {
    fn lacks_a_version(&self) -> bool {
        self.serving.is_none() || self.going_back.is_some()
    }
}

/// One try at bringing one version to serve, with its retries.
struct Attempt<V> {
    name: Name,
    version: V,
    purpose: Purpose,
    stage: Stage,
    needs: Needs,
    is_stand_in: bool,
    /// How long to wait after the next transient error.
    backoff: Duration,
}

impl<V> Attempt<V> {
    fn is_fallback(&self) -> bool {
        self.purpose == Purpose::Fallback
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Purpose {
    /// It is for the version that the source has now.
    Desired,
    /// It restores the last good version, and matters only while nothing serves that may stay.
    Fallback,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    Building,
    /// Built, and waiting for its turn to start.
    Waiting,
    /// Built, and reported as lacking something that it requires.
    Blocked,
    Starting,
    BackingOff,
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

    pub fn status(&self, name: &str) -> Option<&VersionStatus> {
        self.plugins.get(name).map(|plugin| &plugin.status)
    }

    pub fn is_building(&self, name: &str) -> bool {
        self.status(name) == Some(&VersionStatus::Building)
    }

    pub fn step(&mut self, input: Input<V>) -> Vec<Effect<V>> {
        match input {
            Input::Listed { plugins, order } => self.listed(plugins, order),
            Input::StandInFound(ticket) => {
                if let Some(attempt) = self.attempts.get(&ticket) {
                    self.fall_back(&attempt.name.clone());
                }
            }
            Input::Built(ticket, Ok(built)) => {
                if let Some(attempt) = self.attempts.get_mut(&ticket) {
                    (attempt.needs, attempt.is_stand_in) = (built.needs, built.is_stand_in);
                }
                self.advance(ticket, Stage::Building, Stage::Waiting);
            }
            Input::Started(ticket, Ok(provides)) => {
                if let Some(attempt) = self.attempts.get_mut(&ticket) {
                    attempt.needs.provides = provides;
                }
                self.commit(ticket);
            }
            Input::Built(ticket, Err(error)) | Input::Started(ticket, Err(error)) => {
                self.fail(ticket, error);
            }
            Input::RetryDue(ticket) => {
                if self.advance(ticket, Stage::BackingOff, Stage::Building) {
                    let Attempt {
                        name,
                        version,
                        purpose,
                        ..
                    } = &self.attempts[&ticket];
                    self.effects.push(Effect::Build(
                        ticket,
                        name.clone(),
                        version.clone(),
                        *purpose,
                    ));
                }
            }
            Input::Reload(name) => {
                if let Some(Desired::Version(version)) =
                    self.plugins.get(&name).map(|p| p.desired.clone())
                {
                    self.cancel(&name, |attempt| !attempt.is_fallback());
                    self.attempt_desired(&name, version);
                }
            }
            Input::NotStarted(ticket) => {
                self.advance(ticket, Stage::Starting, Stage::Waiting);
            }
            Input::Lost(name) => self.lost(name),
            Input::GoBack(names) => {
                for name in &names {
                    if let Some(plugin) = self.plugins.get_mut(name) {
                        plugin.going_back = Some(names.clone());
                    }
                }
            }
        }
        self.start_ready_attempts();
        self.retire_revoked();
        self.update_first_scan();
        std::mem::take(&mut self.effects)
    }

    fn listed(&mut self, plugins: Vec<DesiredPlugin<V>>, order: StartOrder) {
        let names = BTreeSet::from_iter(plugins.iter().map(|plugin| &plugin.name));
        let gone = self.plugins.extract_if(.., |name, _| !names.contains(name));
        for (name, plugin) in Vec::from_iter(gone) {
            self.cancel(&name, |_| true);
            if plugin.serving.is_some() {
                self.effects.push(Effect::Retire(name.clone()));
            }
            let change = if plugin.serving.is_some() {
                Change::Remove
            } else {
                Change::Status
            };
            self.effects.push(Effect::Announce(name, change));
        }
        if matches!(self.first_scan, FirstScan::Awaited) {
            let untried = plugins.iter().map(|plugin| plugin.name.clone()).collect();
            let positions = plugins
                .iter()
                .filter(|_| order == StartOrder::AsListed)
                .map(|plugin| plugin.name.clone())
                .zip(0..)
                .collect();
            self.first_scan = FirstScan::UnderWay {
                untried,
                total: plugins.len(),
                positions,
            };
        }
        for DesiredPlugin {
            name,
            desired,
            last_good,
            together,
        } in plugins
        {
            let known = self.plugins.get(&name);
            let is_changed = known.is_none_or(|plugin| plugin.desired != desired);
            let is_news = is_changed || known.is_some_and(|plugin| plugin.last_good != last_good);
            // One that the rules no longer allow, or that they now run differently.
            self.cancel(&name, |attempt| {
                attempt.is_fallback() && Some(&attempt.version) != last_good.as_ref()
            });
            let fallback = last_good
                .clone()
                .filter(|old| desired != Desired::Version(old.clone()));
            if let Some(old) = fallback.filter(|_| is_news && self.needs_fallback(&name)) {
                self.attempt(&name, old, Purpose::Fallback);
            }
            if is_changed {
                self.change(name.clone(), desired);
            }
            if let Some(plugin) = self.plugins.get_mut(&name) {
                (plugin.last_good, plugin.together) = (last_good, together);
            }
        }
    }

    /// Begins to restore the last good version, if that is needed and there is one.
    fn fall_back(&mut self, name: &Name) {
        let last_good = self
            .plugins
            .get(name)
            .and_then(|plugin| plugin.last_good.clone());
        if let Some(old) = last_good.filter(|_| self.needs_fallback(name)) {
            self.attempt(name, old, Purpose::Fallback);
        }
    }

    fn lost(&mut self, name: Name) {
        if self
            .plugins
            .get_mut(&name)
            .and_then(|plugin| plugin.serving.take())
            .is_some()
        {
            self.effects.extend([
                Effect::Retire(name.clone()),
                Effect::Announce(name.clone(), Change::Remove),
            ]);
            match self.plugins[&name].desired.clone() {
                // It must not go on being reported as ready.
                Desired::Version(version) if self.plugins[&name].status == VersionStatus::Ready => {
                    self.attempt_desired(&name, version);
                }
                _ => self.fall_back(&name),
            }
        }
    }

    /// Whether nothing serves that may stay, and no last good version is on its way.
    fn needs_fallback(&self, name: &Name) -> bool {
        self.plugins
            .get(name)
            .is_none_or(PluginState::lacks_a_version)
            && !self
                .attempts
                .values()
                .any(|attempt| attempt.is_fallback() && attempt.name == *name)
    }

    fn change(&mut self, name: Name, desired: Desired<V>) {
        self.cancel(&name, |attempt| {
            !attempt.is_fallback()
                || matches!(&desired, Desired::Version(v) if *v == attempt.version)
        });
        let plugin = self
            .plugins
            .entry(name.clone())
            .or_insert_with(|| PluginState {
                desired: desired.clone(),
                status: VersionStatus::Building,
                serving: None,
                is_stand_in: false,
                last_good: None,
                together: Vec::new(),
                going_back: None,
                needs: Needs::default(),
                first_served: 0,
            });
        plugin.desired = desired.clone();
        let serving = plugin.serving.clone().filter(|_| !plugin.is_stand_in);
        match desired {
            Desired::Version(version) if Some(&version) == serving.as_ref() => {
                self.set_status(&name, VersionStatus::Ready, Change::Status);
            }
            Desired::Version(version) => self.attempt_desired(&name, version),
            Desired::Broken(why) => self.set_status(
                &name,
                VersionStatus::Failed(LoadError::permanent(why)),
                Change::Failed,
            ),
            Desired::Refused(why) => {
                self.set_status(&name, VersionStatus::Skipped(why), Change::Skipped)
            }
        }
    }

    fn attempt_desired(&mut self, name: &Name, version: V) {
        self.attempt(name, version, Purpose::Desired);
        self.set_status(name, VersionStatus::Building, Change::Building);
    }

    fn attempt(&mut self, name: &Name, version: V, purpose: Purpose) {
        self.last_ticket += 1;
        self.effects.push(Effect::Build(
            self.last_ticket,
            name.clone(),
            version.clone(),
            purpose,
        ));
        let attempt = Attempt {
            name: name.clone(),
            version,
            purpose,
            stage: Stage::Building,
            needs: Needs::default(),
            is_stand_in: false,
            backoff: FIRST_BACKOFF,
        };
        self.attempts.insert(self.last_ticket, attempt);
    }

    /// Moves an attempt on, if it is at the stage `from`. True if it was.
    fn advance(&mut self, ticket: Ticket, from: Stage, to: Stage) -> bool {
        match self.attempts.get_mut(&ticket) {
            Some(attempt) if attempt.stage == from => {
                attempt.stage = to;
                true
            }
            _ => false,
        }
    }

    fn commit(&mut self, ticket: Ticket) {
        let Some(Attempt {
            name,
            version,
            purpose,
            needs,
            is_stand_in,
            ..
        }) = self.attempts.remove(&ticket)
        else {
            return;
        };
        self.cancel(&name, |attempt| attempt.is_fallback());
        let plugin = self
            .plugins
            .get_mut(&name)
            .expect("removal cancels a plugin's attempts");
        let change = if plugin.serving.is_some() {
            Change::Update
        } else {
            Change::Add
        };
        (plugin.serving, plugin.last_good) = (Some(version.clone()), Some(version));
        (plugin.is_stand_in, plugin.needs, plugin.going_back) = (is_stand_in, needs, None);
        self.commits += 1;
        if change == Change::Add {
            plugin.first_served = self.commits;
        }
        if purpose == Purpose::Desired {
            plugin.status = VersionStatus::Ready;
        }
        self.effects
            .extend([Effect::Commit(ticket), Effect::Announce(name, change)]);
    }

    fn fail(&mut self, ticket: Ticket, error: LoadError) {
        let Some(attempt) = self.attempts.get_mut(&ticket) else {
            return;
        };
        let (name, is_fallback) = (attempt.name.clone(), attempt.is_fallback());
        // It has started before, so what it lacks now, such as a database, may only be late.
        let plugin = &self.plugins[&name];
        let is_last_good =
            plugin.lacks_a_version() && plugin.last_good.as_ref() == Some(&attempt.version);
        if error.is_transient || (is_last_good && attempt.stage == Stage::Starting) {
            self.effects
                .push(Effect::RetryAfter(ticket, attempt.backoff));
            attempt.stage = Stage::BackingOff;
            attempt.backoff = (attempt.backoff * 2).min(MAX_BACKOFF);
        } else {
            self.attempts.remove(&ticket);
            self.effects.push(Effect::Cancel(ticket));
        }
        if is_fallback {
            self.effects.push(Effect::FallbackFailed(name, error));
            return;
        }
        let status = VersionStatus::Failed(error);
        if self.plugins[&name].status != status {
            self.set_status(&name, status, Change::Failed);
        }
    }

    fn set_status(&mut self, name: &Name, status: VersionStatus, change: Change) {
        if let Some(plugin) = self.plugins.get_mut(name) {
            plugin.status = status;
        }
        self.effects.push(Effect::Announce(name.clone(), change));
    }

    fn cancel(&mut self, name: &Name, which: impl Fn(&Attempt<V>) -> bool) {
        let withdrawn = self
            .attempts
            .extract_if(.., |_, a| a.name == *name && which(a));
        self.effects
            .extend(withdrawn.map(|(ticket, _)| Effect::Cancel(ticket)));
    }

    fn retire_revoked(&mut self) {
        for (name, plugin) in &mut self.plugins {
            if plugin.last_good.is_none()
                && plugin.status != VersionStatus::Building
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
