//! What can happen to a simulated node. Each step of a run is one action. Any is possible at any
//! time, so any may be left out.

use super::code::{CODES, Code, Id, PLUGINS};
use super::converge;
use super::world::{Entry, Luck, World};
use crate::control::machine::messages::Input;
use crate::model::health::{PluginHealth, Trouble, Vitals};
use crate::model::state::StateTransfer;
use fastrand::Rng;
use replug_watcher::rollout::Evidence;
use std::time::Duration;

/// How the node is set up.
#[derive(Clone, Copy, Debug)]
pub struct Node {
    pub has_workers: bool,
    pub is_in_process: bool,
    pub needs_signatures: bool,
    pub max_plugins: usize,
}

#[derive(Clone, Debug)]
pub enum Action {
    /// In the first source. `None` cannot be read.
    Save(Id, Option<Code>),
    Delete(Id),
    /// In the second source, which the first shadows.
    SaveBehind(Id, Option<Code>),
    /// These are to switch together, perhaps on trial.
    Push {
        codes: Vec<(Id, Code)>,
        is_trial: bool,
    },
    Promote,
    Abort,
    Outage {
        source: usize,
        is_down: bool,
    },
    /// The rules no longer allow what serves, or what did before, or allow everything again.
    Revoke(Id),
    RevokePrevious(Id),
    AllowAll,
    ChangeIsolation,
    /// Sets or removes a manifest. One with another folder has the sources watched anew.
    Manifest(Option<bool>),
    Reload(Id, StateTransfer),
    /// Ends one of the builds, starts and reports that are under way, withdrawn ones too.
    Finish(u8, Luck),
    /// Ends them all, and those that follow.
    FinishAll,
    /// What serves fails, by its own fault or because the host is short of something.
    Sicken {
        id: Id,
        is_own_fault: bool,
    },
    Recover(Id),
    FailCalls(Id),
    Lose(Id),
    /// The background thread stores one transition, or all.
    Store,
    StoreAll,
    /// The process is killed when it has made so many more writes, or with `None`, now.
    Kill(Option<u8>),
    Restart,
    DiskFull(bool),
    DiskUnreadable(bool),
    LoseCache,
    Wait {
        ms: u64,
    },
    SetClock {
        seconds_ahead: i64,
    },
    EndScheduledRun,
    Converge,
}

impl Node {
    pub fn random(random: &mut Rng) -> Self {
        let has_workers = random.u8(..4) > 0;
        Self {
            has_workers,
            is_in_process: !has_workers || random.bool(),
            needs_signatures: random.u8(..8) == 0,
            max_plugins: if random.u8(..5) == 0 { 2 } else { 100 },
        }
    }
}

/// Makes one kind of action.
type Kind = fn(&mut Rng) -> Action;

/// Each with how often it comes. The first three are in every list.
const KINDS: [(usize, Kind); 32] = [
    (12, |random| Action::Save(id(random), Some(code(random)))),
    (12, |_| Action::FinishAll),
    (14, |random| {
        Action::Finish(
            random.u8(..4),
            any(
                random,
                [Luck::Good, Luck::Good, Luck::Bad, Luck::NoDatabase],
            ),
        )
    }),
    (1, |random| Action::Save(id(random), None)),
    (2, |random| Action::Delete(id(random))),
    (2, |random| {
        Action::SaveBehind(id(random), random.bool().then(|| code(random)))
    }),
    (5, |random| {
        let plugins = &PLUGINS[..random.usize(1..=3)];
        Action::Push {
            codes: plugins.iter().map(|id| (*id, code(random))).collect(),
            is_trial: random.bool(),
        }
    }),
    (2, |_| Action::Promote),
    (2, |_| Action::Abort),
    (2, |random| Action::Outage {
        source: any(random, [0, 0, 1]),
        is_down: random.bool(),
    }),
    (1, |random| Action::Revoke(id(random))),
    (1, |random| Action::RevokePrevious(id(random))),
    (1, |_| Action::AllowAll),
    (1, |_| Action::ChangeIsolation),
    (2, |random| {
        Action::Manifest(any(random, [None, Some(false), Some(true)]))
    }),
    (2, |random| Action::Reload(id(random), StateTransfer::Carry)),
    (1, |random| Action::Reload(id(random), StateTransfer::Reset)),
    (7, |random| Action::Sicken {
        id: id(random),
        is_own_fault: any(random, [true, true, false]),
    }),
    (1, |random| Action::Recover(id(random))),
    (2, |random| Action::FailCalls(id(random))),
    (1, |random| Action::Lose(id(random))),
    (4, |_| Action::Store),
    (4, |_| Action::StoreAll),
    (5, |random| Action::Kill(random.u8(..6).checked_sub(1))),
    (2, |_| Action::Restart),
    (1, |random| Action::DiskFull(random.bool())),
    (1, |random| Action::DiskUnreadable(random.bool())),
    (1, |_| Action::LoseCache),
    (8, |random| Action::Wait {
        ms: any(random, [100, 600, 1_000, 2_500, 6_000, 25_000]),
    }),
    (3, |random| Action::SetClock {
        seconds_ahead: any(random, [0, 0, 30, -30, 3_600, 200_000, -200_000]),
    }),
    (3, |_| Action::EndScheduledRun),
    (2, |_| Action::Converge),
];

/// Each list leaves some kinds out, and so has more of the rest. With all kinds in every list, few
/// plugins would live long enough to reach the later stages.
pub fn random_list(length: u64, random: &mut Rng) -> Vec<Action> {
    let mut kinds = Vec::new();
    for (position, (weight, kind)) in KINDS.into_iter().enumerate() {
        if position < 3 || random.u8(..3) > 0 {
            kinds.extend(std::iter::repeat_n(kind, weight));
        }
    }
    (0..length)
        .map(|_| kinds[random.usize(..kinds.len())](random))
        .collect()
}

fn any<T, const N: usize>(random: &mut Rng, choices: [T; N]) -> T {
    random.choice(choices).unwrap()
}

fn id(random: &mut Rng) -> Id {
    any(random, PLUGINS)
}

/// More than half of them are good.
fn code(random: &mut Rng) -> Code {
    if random.bool() {
        any(random, [Code::Good1, Code::Good2, Code::Good3])
    } else {
        any(random, CODES)
    }
}

pub fn take(world: &mut World, step: &Action) {
    match step.clone() {
        Action::Save(id, code) => {
            world.edit(0, |entries| drop(entries.insert(id, Entry::plain(code))))
        }
        Action::Delete(id) => world.edit(0, |entries| drop(entries.remove(&id))),
        Action::SaveBehind(id, None) => world.edit(1, |entries| drop(entries.remove(&id))),
        Action::SaveBehind(id, code) => {
            world.edit(1, |entries| drop(entries.insert(id, Entry::plain(code))))
        }
        Action::Push { codes, is_trial } => world.push(&codes, is_trial),
        Action::Promote => world.edit(0, |entries| {
            entries.values_mut().for_each(|entry| entry.trial = None)
        }),
        Action::Abort => world.abort(),
        Action::Outage { source, is_down } => world.set_outage(source, is_down),
        Action::Revoke(id) => world.change_rules(|rules, model| {
            rules
                .revoked
                .extend(model.serving(id).map(|code| (id, code)))
        }),
        Action::RevokePrevious(id) => world.change_rules(|rules, model| {
            rules
                .revoked
                .extend(model.previous(id).map(|code| (id, code)))
        }),
        Action::AllowAll => world.change_rules(|rules, _| rules.revoked.clear()),
        Action::ChangeIsolation => {
            let has_workers = world.node.has_workers;
            world.change_rules(|rules, _| rules.is_in_process ^= has_workers);
        }
        Action::Manifest(manifest) => world.change_rules(|rules, _| rules.manifest = manifest),
        Action::Reload(id, transfer) => world.reload(id, transfer),
        Action::Finish(which, luck) => world.finish(which.into(), luck),
        Action::FinishAll => world.finish_many(30),
        Action::Sicken { id, is_own_fault } => world.report_vitals(id, sick(is_own_fault)),
        Action::Recover(id) => world.report_vitals(id, Vitals::default()),
        Action::FailCalls(id) => {
            let evidence = Some(Evidence {
                calls: 50,
                errors: 50,
                ..Evidence::default()
            });
            world.report_vitals(
                id,
                Vitals {
                    evidence,
                    ..Vitals::default()
                },
            );
        }
        Action::Lose(id) => world.report_vitals(
            id,
            Vitals {
                is_lost: true,
                ..Vitals::default()
            },
        ),
        Action::Store => world.store(1),
        Action::StoreAll => world.store(usize::MAX),
        Action::Kill(None) => world.disk.is_killed.set(true),
        Action::Kill(writes) => world.disk.writes_left.set(writes),
        Action::Restart => {
            world.input(Input::Stop);
            world.store(usize::MAX);
            world.disk.is_killed.set(true);
        }
        Action::DiskFull(is_full) => world.disk.is_full = is_full,
        Action::DiskUnreadable(is_unreadable) => world.disk.is_unreadable = is_unreadable,
        Action::LoseCache => world.cache.clear(),
        Action::Wait { ms } => world.wait(Duration::from_millis(ms)),
        Action::SetClock { seconds_ahead } => world.set_clock(seconds_ahead),
        Action::EndScheduledRun => world.schedules.end_run(),
        Action::Converge => converge::converge(world),
    }
    world.restart_if_killed();
}

pub fn sick(is_own_fault: bool) -> Vitals {
    let own_fault = is_own_fault.then(|| "it is sick".into());
    let trouble = Some(Trouble {
        health: PluginHealth::Failing,
        reason: "it is sick".into(),
        own_fault,
    });
    Vitals {
        trouble,
        ..Vitals::default()
    }
}
