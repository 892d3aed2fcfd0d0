//! Stops the faults, lets the node work, and checks that each plugin has come right.

use super::code::{Code, Id, PLUGINS};
use super::disk::OnDisk;
use super::ensure;
use super::model::last_good;
use super::schedules::PERIOD_MS;
use super::world::World;
use crate::control::machine::version::VersionStatus;
use crate::dispatch::runs::MAX_LATENESS_MS;
use crate::storage::disk::Disk;
use std::time::Duration;

/// Enough for a reload loop to be found twice, and for each crash loop to be ended.
const MAX_ROUNDS: usize = 400;
/// Longer than any back-off, probation or hold.
const REST: Duration = Duration::from_secs(61);

pub fn converge(world: &mut World) {
    (world.disk.is_full, world.disk.is_unreadable) = (false, false);
    world.disk.writes_left.set(None);
    world.set_outage(0, false);
    world.set_outage(1, false);
    world.set_clock(0);
    // One rest ends the back-offs, and the next the probations that follow. A hold takes two more.
    for _ in 0..4 {
        work(world);
        world.wait(REST);
    }
    work(world);
    ensure!(
        world.model.first_scans() == 1,
        "the first scan has not ended once"
    );
    ensure!(
        world.machine().unread_source().is_none(),
        "a source keeps the node from being ready"
    );
    for (id, on_disk) in PLUGINS.into_iter().zip(world.disk.plugins()) {
        check_plugin(world, id, on_disk);
    }
    let stopping = world.machine().stopping_order();
    ensure!(
        PLUGINS
            .iter()
            .all(|id| stopping.contains(id.name()) == world.model.serving(*id).is_some()),
        "a stop would leave a plugin out"
    );
    world.schedules.end_run();
    let runs = world.schedules.count;
    for ms in [MAX_LATENESS_MS, PERIOD_MS, PERIOD_MS] {
        world.wait(Duration::from_millis(ms));
    }
    ensure!(world.schedules.count > runs, "a schedule has stopped");
}

fn work(world: &mut World) {
    for _ in 0..MAX_ROUNDS {
        world.finish_many(5);
        world.store(usize::MAX);
        let is_over = !world.disk.is_killed.get() && world.is_idle() && !world.call_all();
        world.restart_if_killed();
        if is_over {
            return;
        }
    }
    ensure!(false, "the node never comes to rest");
}

fn check_plugin(world: &World, id: Id, on_disk: OnDisk) {
    let (plugin, serving) = (world.machine().plugin(id.name()), world.model.serving(id));
    let Some(entry) = world.offered(id) else {
        ensure!(
            serving.is_none() && on_disk == OnDisk::default(),
            "{id:?} is gone from its source, and something of it is left"
        );
        return;
    };
    ensure!(plugin.is_some(), "{id:?} is offered, and not listed");
    let (plugin, standing) = (plugin.unwrap(), plugin.unwrap().standing());
    let stable = standing.stable().map(|version| Code::of(&version.snapshot));
    ensure!(
        on_disk.last_good == stable,
        "{id:?} is stored as {:?}, and a restart should find {stable:?}",
        on_disk.last_good
    );
    ensure!(
        on_disk.is_rejected == standing.rejection().is_some(),
        "{id:?}'s rejection is not what is stored"
    );
    let is_marked = has_mark(world, "on-probation", id);
    ensure!(
        !is_marked || standing.way_back().is_some() || *plugin.status() != VersionStatus::Ready,
        "{id:?} has a mark, and no probation"
    );
    ensure!(
        standing.trial().is_none() || entry.trial.is_some(),
        "{id:?} is on trial, although that has ended"
    );
    let can_start = |code: Code| {
        let is_served = |service| {
            PLUGINS.into_iter().any(|other| {
                world.model.serving(other).is_some_and(|code| {
                    code.answers_to(other, service) && code.requires(other).is_none()
                })
            })
        };
        // What is waiting to provide it may have a circle of its own.
        let is_tangled = PLUGINS.into_iter().any(|other| {
            other != id
                && world
                    .machine()
                    .plugin(other.name())
                    .is_some_and(|other| !other.attempts().is_empty())
        });
        world.rules.allow(id, code)
            && ![
                Code::DoesNotCompile,
                Code::FailsToStart,
                Code::CrashesAtStart,
            ]
            .contains(&code)
            && code
                .requires(id)
                .is_none_or(|service| is_served(service) && !is_tangled)
    };
    let reason = match plugin.status() {
        VersionStatus::Ready => {
            // An edit that comes during a start cannot be told from the loop going on.
            let is_held = world.model.has_looped(id)
                && plugin.notes().any(|note| note.contains("reload loop"));
            ensure!(
                serving == entry.code || is_held,
                "{id:?} is ready with {serving:?}, and its source has {:?}",
                entry.code
            );
            return;
        }
        VersionStatus::Failed(error) => &error.message,
        VersionStatus::Skipped(reason) => reason,
        unsettled => return ensure!(false, "{id:?} stays {unsettled:?}"),
    };
    if let Some(code) = entry.code.filter(|code| {
        can_start(*code) && world.state_fits(id, *code) && code.rewrites_to().is_none()
    }) {
        let is_excused = world.model.has_failed(id, code)
            || on_disk.is_rejected
            || has_good_reason(world, id, reason);
        ensure!(is_excused, "{id:?} could serve {code:?}, but {reason}");
    }
    let must_fit = !standing.is_going_back();
    if let Some(last) = last_good(plugin)
        .filter(|code| can_start(*code) && (!must_fit || world.state_fits(id, *code)))
    {
        let is_excused =
            has_mark(world, "starting", id) || (standing.is_going_back() && is_team_tangled(world));
        ensure!(
            serving == Some(last) || is_excused,
            "{id:?} serves {serving:?}, and not its last good version {last:?}"
        );
    }
}

/// Checks the reasons that lie in other plugins.
fn has_good_reason(world: &World, id: Id, reason: &str) -> bool {
    let others = || PLUGINS.into_iter().filter(|other| *other != id);
    if reason.contains("max-plugins") {
        let takes_a_place = |other: &Id| {
            let old = world.machine().plugin(other.name()).and_then(last_good);
            let offered = world.offered(*other).and_then(|entry| entry.code);
            old.into_iter()
                .chain(offered)
                .any(|code| world.rules.allow(*other, code))
        };
        return others().filter(takes_a_place).count() >= world.node.max_plugins;
    }
    let is_stuck = |other: Id| {
        world
            .machine()
            .plugin(other.name())
            .is_some_and(|other| *other.status() != VersionStatus::Ready)
    };
    let was_killed_often = reason.contains("replug ended while") && has_mark(world, "starting", id);
    was_killed_often || (reason.contains("switch together") && others().any(is_stuck))
}

/// Whether a plugin that is going back waits for something that it requires.
fn is_team_tangled(world: &World) -> bool {
    PLUGINS.into_iter().any(|id| {
        let plugin = world
            .machine()
            .plugin(id.name())
            .filter(|plugin| plugin.standing().is_going_back());
        plugin
            .and_then(last_good)
            .is_some_and(|code| code.requires(id).is_some())
    })
}

fn has_mark(world: &World, folder: &str, id: Id) -> bool {
    world
        .disk
        .list(folder)
        .unwrap()
        .iter()
        .any(|mark| Id::of(mark) == id)
}
