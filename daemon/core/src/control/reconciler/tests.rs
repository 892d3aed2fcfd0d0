//! Drives the reconciler through arbitrary interleavings, against a model of the world.

use super::*;
use proptest::prelude::*;
use proptest::sample::Index;
use proptest::test_runner::{Config, RngSeed};

const NAMES: [&str; 3] = ["a", "b", "c"];

/// Versions are numbers, and the number decides their fate.
type Version = u8;

fn compiles(version: Version) -> bool {
    version % 4 != 1
}

fn is_good(version: Version) -> bool {
    compiles(version) && version % 4 != 2
}

#[derive(Clone, Debug)]
enum Step {
    Save(usize, Option<Desired<Version>>),
    Reload(usize),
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
    desired: BTreeMap<Name, Desired<Version>>,
    jobs: Vec<(Ticket, Job)>,
    live: BTreeMap<Ticket, (Name, Version)>,
    serving: BTreeMap<Name, Version>,
    /// What a subscriber believes to be serving, from the events alone.
    believed: BTreeSet<Name>,
    /// Each plugin's newest committed ticket.
    committed: BTreeMap<Name, Ticket>,
    /// As the store would hold it.
    last_good: BTreeMap<Name, Version>,
    order: StartOrder,
    settled: usize,
}

impl World {
    fn list(&mut self) {
        self.last_good
            .retain(|name, _| self.desired.contains_key(name));
        let plugins = self.desired.iter().map(|(name, desired)| DesiredPlugin {
            name: name.clone(),
            desired: desired.clone(),
            last_good: self.last_good.get(name).copied(),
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
                Effect::Build(ticket, name, version) => {
                    self.live.insert(ticket, (name, version));
                    self.jobs.push((ticket, Job::Build));
                }
                Effect::Start(ticket) => self.jobs.push((ticket, Job::Start)),
                Effect::RetryAfter(ticket, _) => self.jobs.push((ticket, Job::Rest)),
                Effect::Cancel(ticket) => assert!(self.live.remove(&ticket).is_some()),
                Effect::Commit(ticket) => {
                    let (name, version) = self.live.remove(&ticket).expect("it was withdrawn");
                    assert!(is_good(version));
                    assert!(self.committed.insert(name.clone(), ticket) < Some(ticket));
                    self.serving.insert(name.clone(), version);
                    self.last_good.insert(name.clone(), version);
                    assert_eq!(unannounced.replace(name), None);
                }
                Effect::Retire(name) => {
                    assert!(
                        !self.desired.contains_key(&name),
                        "a desired plugin was retired"
                    );
                    assert!(self.serving.remove(&name).is_some());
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
    }

    fn complete(&mut self, index: usize, is_unlucky: bool) {
        let (ticket, job) = self.jobs.remove(index);
        let version = self.live.get(&ticket).map_or(0, |(_, version)| *version);
        let outcome = |succeeds: bool| match succeeds && !is_unlucky {
            true => Ok(()),
            false => Err(LoadError {
                is_transient: is_unlucky,
                ..LoadError::permanent("")
            }),
        };
        self.apply(match job {
            Job::Build => Input::Built(
                ticket,
                outcome(compiles(version)).map(|()| Needs::default()),
            ),
            Job::Start => Input::Started(ticket, outcome(is_good(version)).map(|()| Vec::new())),
            Job::Rest => Input::RetryDue(ticket),
        });
    }

    fn quiesce(&mut self) {
        while !self.jobs.is_empty() {
            self.complete(0, false);
        }
        assert!(self.live.is_empty(), "an attempt was left hanging");
        assert_eq!(self.settled, 1);
        assert!(
            self.serving
                .keys()
                .all(|name| self.desired.contains_key(name))
        );
        for (name, desired) in &self.desired {
            let status = self.reconciler.status(name).unwrap();
            match desired {
                Desired::Version(version) if is_good(*version) => {
                    assert_eq!(self.serving.get(name), Some(version));
                    assert_eq!(*status, VersionStatus::Ready);
                }
                _ => {
                    assert!(matches!(
                        status,
                        VersionStatus::Failed(_) | VersionStatus::Skipped(_)
                    ));
                    let kept = self.last_good.get(name).filter(|old| is_good(**old));
                    assert_eq!(
                        self.serving.get(name),
                        kept,
                        "the last good version must serve"
                    );
                }
            }
        }
    }
}

fn name(index: usize) -> Name {
    NAMES[index].parse().unwrap()
}

fn check(last_good: Option<Version>, first: Desired<Version>, steps: Vec<Step>) -> World {
    let mut world = World {
        reconciler: Reconciler::new(BTreeSet::new()),
        last_good: BTreeMap::from_iter(last_good.map(|old| (name(0), old))),
        order: [StartOrder::AsListed, StartOrder::Any][steps.len() % 2],
        desired: BTreeMap::from([(name(0), first), (name(1), Desired::Version(0))]),
        jobs: Vec::new(),
        live: BTreeMap::new(),
        serving: BTreeMap::new(),
        believed: BTreeSet::new(),
        committed: BTreeMap::new(),
        settled: 0,
    };
    world.list();
    for step in steps {
        match step {
            Step::Save(index, desired) => {
                world.desired.remove(&name(index));
                world
                    .desired
                    .extend(desired.map(|desired| (name(index), desired)));
                world.list();
            }
            Step::Reload(index) => world.apply(Input::Reload(name(index))),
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
        8 => (0..8_u8).prop_map(Desired::Version),
        1 => Just(Desired::Broken("unreadable".into())),
        1 => Just(Desired::Refused("unsigned".into())),
    ]
}

fn step() -> impl Strategy<Value = Step> {
    let plugin = || 0..NAMES.len();
    prop_oneof![
        5 => (plugin(), prop::option::weighted(0.85, desired())).prop_map(|(p, w)| Step::Save(p, w)),
        1 => plugin().prop_map(Step::Reload),
        9 => (any::<Index>(), prop::bool::weighted(0.15)).prop_map(|(i, u)| Step::Complete(i, u)),
        1 => Just(Step::Quiesce),
    ]
}

proptest! {
    #![proptest_config(Config {
        cases: 2000,
        rng_seed: RngSeed::Fixed(7584),
        failure_persistence: None,
        ..Config::default()
    })]

    #[test]
    fn any_history_converges_on_the_newest_good_source_with_well_formed_events(
        last_good in prop::option::of(0..8_u8),
        first in desired(),
        steps in prop::collection::vec(step(), 0..60),
    ) {
        check(last_good, first, steps);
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
            check(Some(4), broken.clone(), Vec::new()).serving[&name(0)],
            4
        );
        let during_the_start = vec![Step::Save(0, Some(broken))];
        assert_eq!(
            check(Some(4), Desired::Version(4), during_the_start).serving[&name(0)],
            4
        );
    }
}
