//! What can happen to a simulated node. Each step is possible at any time, so any may be left out.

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
pub enum Step {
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

impl Step {
    /// Each list leaves some kinds of step out, and so has more of the rest. With all kinds in every
    /// list, few plugins would live long enough to reach the later stages.
    pub fn random_list(length: u64, random: &mut Rng) -> Vec<Self> {
        const WEIGHTS: [usize; 28] = [
            12, 12, 14, 4, 2, 2, 2, 5, 2, 2, 2, 2, 1, 2, 1, 2, 3, 7, 1, 2, 1, 4, 5, 2, 2, 8, 3, 2,
        ];
        let mut kinds = Vec::new();
        for (kind, weight) in WEIGHTS.into_iter().enumerate() {
            if kind < 3 || random.u8(..3) > 0 {
                kinds.extend(std::iter::repeat_n(kind, weight));
            }
        }
        (0..length)
            .map(|_| Self::random(*random.choice(&kinds).unwrap(), random))
            .collect()
    }

    fn random(kind: usize, random: &mut Rng) -> Self {
        let (id, one_in_three) = (random.choice(PLUGINS).unwrap(), random.u8(..3) == 0);
        let mut code = || {
            CODES[if random.bool() {
                random.usize(..3)
            } else {
                random.usize(..CODES.len() - 1)
            }]
        };
        let codes = PLUGINS.map(|id| (id, code()));
        match kind {
            0 => Self::Save(id, Some(codes[0].1).filter(|_| random.u8(..12) > 0)),
            1 => Self::FinishAll,
            2 => Self::Finish(
                random.u8(..4),
                random
                    .choice([Luck::Good, Luck::Good, Luck::Bad, Luck::NoDatabase])
                    .unwrap(),
            ),
            3 => Self::StoreAll,
            4 => Self::Delete(id),
            5 => Self::SaveBehind(id, Some(codes[0].1).filter(|_| !one_in_three)),
            6 => Self::Converge,
            7 => Self::Push {
                codes: codes[..random.usize(1..=3)].to_vec(),
                is_trial: random.bool(),
            },
            8 => Self::Promote,
            9 => Self::Abort,
            10 => Self::Outage {
                source: usize::from(one_in_three),
                is_down: random.bool(),
            },
            11 => {
                if one_in_three {
                    Self::RevokePrevious(id)
                } else {
                    Self::Revoke(id)
                }
            }
            12 => Self::AllowAll,
            13 => Self::Manifest(Some(random.bool()).filter(|_| !one_in_three)),
            14 => Self::ChangeIsolation,
            15 => {
                if random.bool() {
                    Self::LoseCache
                } else {
                    Self::EndScheduledRun
                }
            }
            16 => Self::Reload(
                id,
                if one_in_three {
                    StateTransfer::Reset
                } else {
                    StateTransfer::Carry
                },
            ),
            17 => Self::Sicken {
                id,
                is_own_fault: !one_in_three,
            },
            18 => Self::Recover(id),
            19 => Self::FailCalls(id),
            20 => Self::Lose(id),
            21 => Self::Store,
            22 => Self::Kill(Some(random.u8(..5)).filter(|_| random.u8(..5) > 0)),
            23 => Self::Restart,
            24 => {
                if random.bool() {
                    Self::DiskFull(random.bool())
                } else {
                    Self::DiskUnreadable(random.bool())
                }
            }
            25 => Self::Wait {
                ms: random
                    .choice([100, 600, 1_000, 2_500, 6_000, 25_000])
                    .unwrap(),
            },
            26 => Self::SetClock {
                seconds_ahead: random
                    .choice([0, 0, 30, -30, 3_600, 200_000, -200_000])
                    .unwrap(),
            },
            _ => Self::EndScheduledRun,
        }
    }
}

pub fn take(world: &mut World, step: &Step) {
    match step.clone() {
        Step::Save(id, code) => {
            world.edit(0, |entries| drop(entries.insert(id, Entry::plain(code))))
        }
        Step::Delete(id) => world.edit(0, |entries| drop(entries.remove(&id))),
        Step::SaveBehind(id, None) => world.edit(1, |entries| drop(entries.remove(&id))),
        Step::SaveBehind(id, code) => {
            world.edit(1, |entries| drop(entries.insert(id, Entry::plain(code))))
        }
        Step::Push { codes, is_trial } => world.push(&codes, is_trial),
        Step::Promote => world.edit(0, |entries| {
            entries.values_mut().for_each(|entry| entry.trial = None)
        }),
        Step::Abort => world.abort(),
        Step::Outage { source, is_down } => world.set_outage(source, is_down),
        Step::Revoke(id) => world.change_rules(|rules, model| {
            rules
                .revoked
                .extend(model.serving(id).map(|code| (id, code)))
        }),
        Step::RevokePrevious(id) => world.change_rules(|rules, model| {
            rules
                .revoked
                .extend(model.previous(id).map(|code| (id, code)))
        }),
        Step::AllowAll => world.change_rules(|rules, _| rules.revoked.clear()),
        Step::ChangeIsolation => {
            let has_workers = world.node.has_workers;
            world.change_rules(|rules, _| rules.is_in_process ^= has_workers);
        }
        Step::Manifest(manifest) => world.change_rules(|rules, _| rules.manifest = manifest),
        Step::Reload(id, transfer) => world.reload(id, transfer),
        Step::Finish(which, luck) => world.finish(which.into(), luck),
        Step::FinishAll => world.finish_many(30),
        Step::Sicken { id, is_own_fault } => world.report_vitals(id, sick(is_own_fault)),
        Step::Recover(id) => world.report_vitals(id, Vitals::default()),
        Step::FailCalls(id) => {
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
        Step::Lose(id) => world.report_vitals(
            id,
            Vitals {
                is_lost: true,
                ..Vitals::default()
            },
        ),
        Step::Store => world.store(1),
        Step::StoreAll => world.store(usize::MAX),
        Step::Kill(None) => world.disk.is_killed.set(true),
        Step::Kill(writes) => world.disk.writes_left.set(writes),
        Step::Restart => {
            world.input(Input::Stop);
            world.store(usize::MAX);
            world.disk.is_killed.set(true);
        }
        Step::DiskFull(is_full) => world.disk.is_full = is_full,
        Step::DiskUnreadable(is_unreadable) => world.disk.is_unreadable = is_unreadable,
        Step::LoseCache => world.cache.clear(),
        Step::Wait { ms } => world.wait(Duration::from_millis(ms)),
        Step::SetClock { seconds_ahead } => world.set_clock(seconds_ahead),
        Step::EndScheduledRun => world.schedules.end_run(),
        Step::Converge => converge::converge(world),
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
