//! Which plugins have to switch at the same moment.

use super::attempt::{Attempt, Progress, Purpose};
use super::messages::Ticket;
use super::plugin::{Plugin, Plugins};
use super::requirements::{Obstacle, Providers};
use super::standing::Stage;
use replug_watcher::Name;
use std::collections::BTreeSet;

/// The attempts that are to start with this one, itself included, or why they cannot yet.
pub(super) fn team_of<'a>(
    attempt: &'a Attempt,
    providers: Providers<'a>,
) -> Result<Vec<Ticket>, Obstacle> {
    let plugins = providers.plugins;
    let plugin = &plugins[attempt.name()];
    let is_going_back = plugin.goes_back_with(attempt);
    let mut names = match plugin.standing().stage() {
        Stage::GoingBack(way_back) if is_going_back => {
            let is_going_too = |name: &&Name| {
                plugins
                    .get(*name)
                    .is_some_and(|other| other.standing().is_going_back())
            };
            way_back.together.iter().filter(is_going_too).collect()
        }
        _ if attempt.purpose == Purpose::Desired => switching_with(attempt.name(), plugins),
        _ => BTreeSet::new(),
    };
    names.insert(attempt.name());
    let (mut team, mut is_complete) = (Vec::new(), true);
    for name in names {
        let plugin = &plugins[name];
        let belongs = |other: &&Attempt| match is_going_back {
            true => plugin.goes_back_with(other),
            false => other.purpose == Purpose::Desired,
        };
        match plugin.attempts().iter().find(belongs) {
            _ if name == attempt.name() => team.push(attempt),
            Some(other) if other.is_waiting() => team.push(other),
            Some(other) if matches!(other.progress, Progress::Building | Progress::Starting) => {
                is_complete = false
            }
            // What is left of a mixture is better than a version that does not work.
            _ if is_going_back => {}
            _ => return Err(Obstacle::TeamFailed(name.clone())),
        }
    }
    if !is_complete {
        return Err(Obstacle::TeamBuilding);
    }
    if let Some(obstacle) = providers.obstacle(attempt, &team) {
        return Err(obstacle);
    }
    match team
        .iter()
        .find(|other| providers.obstacle(other, &team).is_some())
    {
        Some(other) => Err(Obstacle::TeamFailed(other.name().clone())),
        None => Ok(team.iter().map(|member| member.ticket.clone()).collect()),
    }
}

/// It is enough for one of two plugins to name the other. So a fix that is pushed alone for the one
/// that failed still switches with the rest.
fn switching_with<'a>(name: &'a Name, plugins: &'a Plugins) -> BTreeSet<&'a Name> {
    let names_it = |plugin: &Plugin, other: &Name| {
        plugin
            .offer()
            .is_some_and(|offer| offer.together.contains(other))
    };
    let (mut names, mut unvisited) = (BTreeSet::from([name]), vec![name]);
    while let Some(name) = unvisited.pop() {
        let plugin = &plugins[name];
        if !plugin.is_yet_to_switch() {
            continue;
        }
        for (other_name, other) in plugins {
            let is_linked = names_it(plugin, other_name) || names_it(other, name);
            if is_linked && other.is_yet_to_switch() && names.insert(other_name) {
                unvisited.push(other_name);
            }
        }
    }
    names
}
