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

/// The plugin, and all that are linked to it and have not switched yet.
fn switching_with<'a>(name: &'a Name, plugins: &'a Plugins) -> BTreeSet<&'a Name> {
    let is_yet_to_switch = |name: &&Name| plugins.get(*name).is_some_and(Plugin::is_yet_to_switch);
    let (mut names, mut unvisited) = (BTreeSet::from([name]), vec![name]);
    while let Some(name) = unvisited.pop().filter(is_yet_to_switch) {
        let linked = plugins[name]
            .offer()
            .into_iter()
            .flat_map(|offer| &offer.together);
        unvisited.extend(
            linked
                .filter(is_yet_to_switch)
                .filter(|other| names.insert(other)),
        );
    }
    names
}
