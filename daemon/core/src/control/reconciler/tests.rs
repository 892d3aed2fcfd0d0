//! Drives the reconciler through arbitrary interleavings, against a model of the world.

use super::*;
use proptest::prelude::*;
use proptest::sample::Index;
use proptest::test_runner::{Config, RngSeed};

const NAMES: [&str; 3] = ["a", "b", "c"];
/// The one service that is not a plugin's name.
const SERVICE: &str = "s";

/// Versions are numbers, and the number decides their fate and their needs.
type Version = u8;
const VERSIONS: Version = 32;

fn compiles(version: Version) -> bool {
    version % 4 != 1
}

fn is_good(version: Version) -> bool {
    compiles(version) && version % 4 != 2
}

fn needs(version: Version) -> Needs {
    let service = || vec![SERVICE.parse().unwrap()];
    let (requires, provides) = match version / 4 {
        0..=2 => (Vec::new(), Vec::new()),
        3 => (Vec::new(), service()),
        4 => (service(), Vec::new()),
        other => (vec![name(usize::from(other) - 5)], Vec::new()),
    };
    Needs { requires, provides }
}

#[derive(Clone, Debug)]
enum Step {
    Save(usize, Option<Desired<Version>>),
    Reload(usize),
    /// The rules stop allowing a version of a plugin, or allow it again.
    Revoke(usize, bool),
    Lose(usize),
    /// These plugins get these versions in one listing, to switch together.
    SaveTogether(BTreeMap<usize, Version>),
    /// Completes some job, perhaps a withdrawn one, perhaps with a transient error.
    Complete(Index, bool),
    /// Completes everything, and checks the outcome.
    Quiesce,
}

#[derive(Clone, Copy)]
enum Job {
    Build,
    Start,
    Rest,
}

struct World {
    reconciler: Reconciler<Version>,
    offered: BTreeMap<Name, Desired<Version>>,
    together: BTreeMap<Name, Vec<Name>>,
    /// The tickets that have started with each one, itself included.
    teams: BTreeMap<Ticket, Vec<Ticket>>,
    revoked: BTreeSet<(Name, Version)>,
    jobs: Vec<(Ticket, Job)>,
    live: BTreeMap<Ticket, (Name, Version, Purpose)>,
    serving: BTreeMap<Name, Version>,
    /// What a subscriber believes to be serving, from the events alone.
    believed: BTreeSet<Name>,
    /// Each plugin's newest committed ticket for its desired version.
    committed: BTreeMap<Name, Ticket>,
    /// As the store would hold it.
    last_good: BTreeMap<Name, Version>,
    /// The plugin that is being reported as lost.
    lost: Option<Name>,
    /// Whether the cache is gone, so that kept libraries stand in.
    is_cache_lost: bool,
    order: StartOrder,
    settled: usize,
}

impl World {
    fn is_allowed(&self, name: &Name, version: Version) -> bool {
        !self.revoked.contains(&(name.clone(), version))
    }

    fn desired(&self, name: &Name) -> Desired<Version> {
        match &self.offered[name] {
            Desired::Version(version) if !self.is_allowed(name, *version) => {
                Desired::Refused("revoked".into())
            }
            other => other.clone(),
        }
    }

    fn allowed_last_good(&self, name: &Name) -> Option<Version> {
        self.last_good
            .get(name)
            .copied()
            .filter(|old| self.is_allowed(name, *old))
    }

    fn is_served(&self, service: &Name) -> bool {
        let mut serving = self.serving.iter();
        serving.any(|(name, version)| name == service || needs(*version).provides.contains(service))
    }

    fn list(&mut self) {
        self.last_good
            .retain(|name, _| self.offered.contains_key(name));
        let plugins = self.offered.keys().map(|name| DesiredPlugin {
            name: name.clone(),
            desired: self.desired(name),
            last_good: self.allowed_last_good(name),
            together: self.together.get(name).cloned().unwrap_or_default(),
        });
        self.apply(Input::Listed {
            plugins: plugins.collect(),
            order: self.order,
        });
    }

    fn apply(&mut self, input: Input<Version>) {
        let mut unannounced = None;
        for effect in self.reconciler.step(input) {
            match effect {
                Effect::Build(ticket, name, version, purpose) => {
                    assert!(
                        self.is_allowed(&name, version),
                        "a revoked version is built"
                    );
                    self.live.insert(ticket, (name, version, purpose));
                    self.jobs.push((ticket, Job::Build));
                }
                Effect::Start(team) => {
                    self.check_team(&team);
                    self.jobs.push((team[0], Job::Start));
                    self.teams.insert(team[0], team);
                }
                Effect::RetryAfter(ticket, _) => self.jobs.push((ticket, Job::Rest)),
                Effect::Cancel(ticket) => assert!(self.live.remove(&ticket).is_some()),
                Effect::Commit(ticket) => {
                    let (name, version, purpose) =
                        self.live.remove(&ticket).expect("it was withdrawn");
                    assert!(is_good(version) && self.is_allowed(&name, version));
                    match purpose {
                        Purpose::Desired => {
                            assert!(self.committed.insert(name.clone(), ticket) < Some(ticket))
                        }
                        Purpose::Fallback => {
                            assert!(!self.serving.contains_key(&name), "it went backwards")
                        }
                    }
                    self.serving.insert(name.clone(), version);
                    self.last_good.insert(name.clone(), version);
                    assert_eq!(unannounced.replace(name), None);
                }
                Effect::Retire(name) => {
                    let version = self.serving.remove(&name).expect("it did not serve");
                    let may_serve =
                        self.offered.contains_key(&name) && self.is_allowed(&name, version);
                    assert!(
                        !may_serve || self.lost.take() == Some(name.clone()),
                        "{name} was retired"
                    );
                    assert_eq!(unannounced.replace(name), None);
                }
                Effect::Announce(name, change) => {
                    let is_well_formed = match change {
                        Change::Add => self.believed.insert(name.clone()),
                        Change::Update => self.believed.contains(&name),
                        Change::Remove => self.believed.remove(&name),
                        _ => continue,
                    };
                    assert!(is_well_formed, "{change:?} of {name}");
                    assert_eq!(
                        unannounced.take(),
                        Some(name),
                        "announced before it happened"
                    );
                }
                Effect::FallbackFailed(..) | Effect::Tried { .. } => {}
                Effect::FirstScanDone => self.settled += 1,
            }
        }
        assert_eq!(unannounced, None);
        assert!(self.believed.iter().eq(self.serving.keys()));
        for (name, version) in &self.serving {
            assert!(
                self.is_allowed(name, *version) || self.reconciler.is_building(name),
                "a revoked version stays"
            );
        }
        for name in self.offered.keys() {
            let is_ready = self.reconciler.status(name) == Some(&VersionStatus::Ready);
            assert!(
                !is_ready || self.serving.contains_key(name),
                "{name} is ready and does not serve"
            );
        }
    }

    fn check_team(&self, team: &[Ticket]) {
        let members = Vec::from_iter(team.iter().map(|ticket| &self.live[ticket]));
        let is_member = |service: &Name| {
            members.iter().any(|(name, version, _)| {
                name == service || needs(*version).provides.contains(service)
            })
        };
        for (name, version, purpose) in &members {
            let requires = needs(*version).requires;
            assert!(
                requires
                    .iter()
                    .all(|service| self.is_served(service) || is_member(service)),
                "started too soon"
            );
            if *purpose == Purpose::Desired {
                assert!(
                    self.waits_for(name).all(|other| is_member(&other)),
                    "{name} switches alone"
                );
            }
        }
    }

    /// The plugins without which this one must not switch.
    fn waits_for(&self, name: &Name) -> impl Iterator<Item = Name> {
        let is_yet_to_switch = |name: &Name| {
            self.offered.contains_key(name)
                && self.allowed_last_good(name).map(Desired::Version) != Some(self.desired(name))
        };
        let names = |one: &Name, other: &Name| {
            self.together
                .get(one)
                .is_some_and(|all| all.contains(other))
        };
        let others = self
            .offered
            .keys()
            .filter(|other| names(name, other) || names(other, name));
        Vec::from_iter(
            others
                .filter(|other| is_yet_to_switch(name) && is_yet_to_switch(other))
                .cloned(),
        )
        .into_iter()
    }

    /// As the supervisor does it: the first failure is told, and the rest have not started.
    fn complete_start(&mut self, team: Vec<Ticket>, is_unlucky: bool) {
        let is_bad = |ticket: &&Ticket| {
            is_unlucky || self.live.get(ticket).is_none_or(|live| !is_good(live.1))
        };
        let failed = team.iter().find(is_bad).copied();
        if let Some(failed) = failed {
            let error = LoadError {
                is_transient: is_unlucky,
                ..LoadError::permanent("")
            };
            self.apply(Input::Started(failed, Err(error)));
        }
        for ticket in team {
            self.apply(match failed {
                Some(_) => Input::NotStarted(ticket),
                None => Input::Started(ticket, Ok(needs(self.live[&ticket].1).provides)),
            });
        }
    }

    fn complete(&mut self, index: usize, is_unlucky: bool) {
        let (ticket, job) = self.jobs.remove(index);
        let live = self.live.get(&ticket).cloned();
        let (name, version, purpose) = live.unwrap_or((name(0), 0, Purpose::Desired));
        let outcome = |succeeds: bool| match succeeds && !is_unlucky {
            true => Ok(()),
            false => Err(LoadError {
                is_transient: is_unlucky,
                ..LoadError::permanent("")
            }),
        };
        let is_kept = self.is_cache_lost && self.last_good.get(&name) == Some(&version);
        if matches!(job, Job::Build) && is_kept && purpose == Purpose::Desired {
            self.apply(Input::StandInFound(ticket));
        }
        let built = Built {
            needs: needs(version),
            is_stand_in: is_kept && purpose == Purpose::Fallback,
        };
        match job {
            Job::Build => self.apply(Input::Built(
                ticket,
                outcome(compiles(version)).map(|()| built),
            )),
            Job::Start => self.complete_start(self.teams[&ticket].clone(), is_unlucky),
            Job::Rest => self.apply(Input::RetryDue(ticket)),
        }
    }

    /// A last good version that no longer starts is tried again for ever.
    fn is_endless(&self, (ticket, job): (Ticket, Job)) -> bool {
        let fails_to_start = |(name, version, _): &(Name, Version, Purpose)| {
            compiles(*version)
                && !is_good(*version)
                && self.last_good.get(name) == Some(version)
                && !self.serving.contains_key(name)
        };
        matches!(job, Job::Rest) && self.live.get(&ticket).is_some_and(fails_to_start)
    }

    /// Whether it could start now, whatever else is on its way.
    fn has_no_obstacle(&self, version: Version) -> bool {
        let is_free = |service: &Name| {
            let answers = |name: &Name, version: Version| {
                name == service || needs(version).provides.contains(service)
            };
            let waiting = self.live.values().map(|(name, version, _)| (name, version));
            let mut all = waiting
                .chain(&self.serving)
                .filter(|(name, version)| answers(name, **version));
            self.is_served(service) && all.all(|(_, version)| needs(*version).requires.is_empty())
        };
        needs(version).requires.iter().all(is_free)
    }

    fn quiesce(&mut self) {
        while let Some(index) = self.jobs.iter().position(|job| !self.is_endless(*job)) {
            self.complete(index, false);
        }
        for (ticket, (name, version, _)) in &self.live {
            let is_retried = self.jobs.iter().any(|(retried, _)| retried == ticket);
            assert!(
                is_retried
                    || !self.has_no_obstacle(*version)
                    || self.waits_for(name).any(|other| other != *name),
                "an attempt was left hanging"
            );
        }
        assert_eq!(self.settled, 1);
        for name in self.offered.keys() {
            let (status, serving) = (
                self.reconciler.status(name).unwrap(),
                self.serving.get(name).copied(),
            );
            let is_waiting = |version| {
                self.live
                    .values()
                    .any(|live| (&live.0, live.1) == (name, version))
            };
            match self.desired(name) {
                Desired::Version(version) if is_good(version) && !is_waiting(version) => {
                    assert_eq!((serving, status), (Some(version), &VersionStatus::Ready));
                }
                _ => {
                    assert!(matches!(
                        status,
                        VersionStatus::Failed(_) | VersionStatus::Skipped(_)
                    ));
                    let kept = self.allowed_last_good(name).filter(|old| is_good(*old));
                    assert!(
                        serving == kept || kept.is_some_and(is_waiting),
                        "the last good version must serve"
                    );
                }
            }
        }
        let order = self.reconciler.stopping_order();
        assert!(
            BTreeSet::from_iter(&order)
                .into_iter()
                .eq(self.serving.keys())
        );
    }
}

fn name(index: usize) -> Name {
    NAMES[index].parse().unwrap()
}

fn check(
    last_good: Option<Version>,
    first: Desired<Version>,
    is_cache_lost: bool,
    steps: Vec<Step>,
) -> World {
    let mut world = World {
        reconciler: Reconciler::new(BTreeSet::new()),
        last_good: BTreeMap::from_iter(last_good.map(|old| (name(0), old))),
        order: [StartOrder::AsListed, StartOrder::Any][steps.len() % 2],
        offered: BTreeMap::from([(name(0), first), (name(1), Desired::Version(0))]),
        together: BTreeMap::new(),
        teams: BTreeMap::new(),
        revoked: BTreeSet::new(),
        jobs: Vec::new(),
        live: BTreeMap::new(),
        serving: BTreeMap::new(),
        believed: BTreeSet::new(),
        committed: BTreeMap::new(),
        lost: None,
        is_cache_lost,
        settled: 0,
    };
    world.list();
    for step in steps {
        match step {
            Step::SaveTogether(versions) => {
                let names = Vec::from_iter(versions.keys().map(|index| name(*index)));
                for (index, version) in versions {
                    world.offered.insert(name(index), Desired::Version(version));
                    world.together.insert(name(index), names.clone());
                }
                world.list();
            }
            Step::Save(index, desired) => {
                world.together.remove(&name(index));
                world.offered.remove(&name(index));
                world
                    .offered
                    .extend(desired.map(|desired| (name(index), desired)));
                world.list();
            }
            Step::Reload(index) => world.apply(Input::Reload(name(index))),
            Step::Revoke(index, is_revoked) => {
                world
                    .revoked
                    .retain(|(own, _)| is_revoked || *own != name(index));
                let last_good = world.last_good.get(&name(index)).filter(|_| is_revoked);
                world
                    .revoked
                    .extend(last_good.map(|old| (name(index), *old)));
                world.list();
            }
            Step::Lose(index) => {
                world.lost = Some(name(index));
                world.apply(Input::Lost(name(index)));
                world.lost = None;
            }
            Step::Complete(_, _) if world.jobs.is_empty() => {}
            Step::Complete(which, is_unlucky) => {
                world.complete(which.index(world.jobs.len()), is_unlucky);
            }
            Step::Quiesce => world.quiesce(),
        }
    }
    world.quiesce();
    world
}

fn desired() -> impl Strategy<Value = Desired<Version>> {
    prop_oneof![
        4 => (0..8_u8).prop_map(Desired::Version),
        4 => (0..VERSIONS).prop_map(Desired::Version),
        1 => Just(Desired::Broken("unreadable".into())),
        1 => Just(Desired::Refused("unsigned".into())),
    ]
}

fn step() -> impl Strategy<Value = Step> {
    let plugin = || 0..NAMES.len();
    prop_oneof![
        10 => (plugin(), prop::option::weighted(0.85, desired())).prop_map(|(p, w)| Step::Save(p, w)),
        3 => prop::collection::btree_map(plugin(), 0..VERSIONS, 2..=3).prop_map(Step::SaveTogether),
        2 => plugin().prop_map(Step::Reload),
        3 => (plugin(), any::<bool>()).prop_map(|(p, r)| Step::Revoke(p, r)),
        1 => plugin().prop_map(Step::Lose),
        20 => (any::<Index>(), prop::bool::weighted(0.15)).prop_map(|(i, u)| Step::Complete(i, u)),
        3 => Just(Step::Quiesce),
    ]
}

proptest! {
    #![proptest_config(Config {
        cases: 4000,
        rng_seed: RngSeed::Fixed(7584),
        failure_persistence: None,
        ..Config::default()
    })]

    #[test]
    fn any_history_converges_on_the_newest_good_source_with_well_formed_events(
        last_good in prop::option::of(0..VERSIONS),
        first in desired(),
        is_cache_lost: bool,
        steps in prop::collection::vec(step(), 0..60),
    ) {
        check(last_good, first, is_cache_lost, steps);
    }
}

#[test]
fn a_restart_on_a_broken_source_restores_the_last_good_version() {
    for broken in [
        Desired::Version(1),
        Desired::Version(2),
        Desired::Broken("unreadable".into()),
    ] {
        assert_eq!(
            check(Some(4), broken.clone(), false, Vec::new()).serving[&name(0)],
            4
        );
        let during_the_start = vec![Step::Save(0, Some(broken))];
        assert_eq!(
            check(Some(4), Desired::Version(4), true, during_the_start).serving[&name(0)],
            4
        );
    }
}
