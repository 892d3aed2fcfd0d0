//! Which plugins have to switch at the same moment.

use super::order::Obstacle;
use super::{Attempt, Desired, PluginState, Purpose, Reconciler, Stage, Ticket};
use replug_watcher::Name;
use std::collections::BTreeSet;

impl<V: Clone + PartialEq> PluginState<V> {
    /// Once it has switched it is on its own again, also after a restart.
    fn is_yet_to_switch(&self) -> bool {
        self.last_good
            .clone()
            .is_none_or(|old| self.desired != Desired::Version(old))
    }

    fn goes_back_with(&self, attempt: &Attempt<V>) -> bool {
        self.going_back.is_some() && self.last_good.as_ref() == Some(&attempt.version)
    }
}

impl<V: Clone + PartialEq> Reconciler<V> {
    /// The attempts that are to start with this one, itself included, or why they cannot yet.
    pub(super) fn team_of(&self, ticket: Ticket) -> Result<Vec<Ticket>, Obstacle> {
        let attempt = &self.attempts[&ticket];
        let plugin = &self.plugins[&attempt.name];
        let is_going_back = plugin.goes_back_with(attempt);
        let names = match &plugin.going_back {
            Some(names) if is_going_back => self.still_going_back(names),
            _ if attempt.purpose == Purpose::Desired => self.switching_with(&attempt.name),
            _ => BTreeSet::from([&attempt.name]),
        };
        let (mut team, mut is_complete) = (Vec::new(), true);
        for name in names {
            let belongs = |other: &Attempt<V>| match is_going_back {
                _ if other.name != *name => false,
                true => self.plugins[name].goes_back_with(other),
                false => other.purpose == attempt.purpose,
            };
            match self.attempts.iter().find(|(_, other)| belongs(other)) {
                _ if *name == attempt.name => team.push(ticket),
                Some((ticket, other)) if matches!(other.stage, Stage::Waiting | Stage::Blocked) => {
                    team.push(*ticket)
                }
                Some((_, other)) if other.stage != Stage::BackingOff => is_complete = false,
                // What is left of a mixture is better than a version that does not work.
                _ if is_going_back => {}
                _ => return Err(Obstacle::TeamFailed(name.clone())),
            }
        }
        if !is_complete {
            return Err(Obstacle::TeamBuilding);
        }
        if let Some(obstacle) = self.obstacle(attempt, &team) {
            return Err(obstacle);
        }
        let mut others = team.iter().map(|ticket| &self.attempts[ticket]);
        match others.find(|other| self.obstacle(other, &team).is_some()) {
            Some(other) => Err(Obstacle::TeamFailed(other.name.clone())),
            None => Ok(team),
        }
    }

    fn still_going_back<'a>(&self, names: &'a [Name]) -> BTreeSet<&'a Name> {
        let is_going_back = |name: &&Name| {
            self.plugins
                .get(*name)
                .is_some_and(|plugin| plugin.going_back.is_some())
        };
        names.iter().filter(is_going_back).collect()
    }

    /// It is enough for one of two plugins to name the other. So a fix that is pushed alone for the
    /// one that failed still switches with the rest.
    fn switching_with<'a>(&'a self, name: &'a Name) -> BTreeSet<&'a Name> {
        let (mut names, mut unvisited) = (BTreeSet::from([name]), vec![name]);
        while let Some(name) = unvisited.pop() {
            let plugin = &self.plugins[name];
            if !plugin.is_yet_to_switch() {
                continue;
            }
            for (other, state) in &self.plugins {
                let is_linked = plugin.together.contains(other) || state.together.contains(name);
                if is_linked && state.is_yet_to_switch() && names.insert(other) {
                    unvisited.push(other);
                }
            }
        }
        names
    }
}
