//! When a built version may start, and when the first scan is over.

use super::{
    Attempt, Change, Effect, FirstScan, Purpose, Reconciler, Stage, Ticket, VersionStatus,
};
use crate::model::error::LoadError;
use replug_watcher::Name;
use std::collections::BTreeSet;

/// How a version depends on others.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Needs {
    pub requires: Vec<Name>,
    pub provides: Vec<Name>,
}

impl Needs {
    /// Whether the plugin `own` with these needs answers to `service`.
    fn answers_to(&self, own: &Name, service: &Name) -> bool {
        own == service || self.provides.contains(service)
    }
}

impl<V: Clone + PartialEq> Reconciler<V> {
    pub(super) fn start_ready_attempts(&mut self) {
        let waiting = self
            .attempts
            .iter()
            .filter(|(_, attempt)| matches!(attempt.stage, Stage::Waiting | Stage::Blocked));
        let mut waiting = Vec::from_iter(
            waiting.map(|(ticket, attempt)| (self.start_position(&attempt.name), *ticket)),
        );
        if waiting.is_empty() {
            return;
        }
        waiting.sort_unstable();
        let mut first_busy = self
            .busy()
            .filter_map(|attempt| self.start_position(&attempt.name))
            .min();
        let mut blocked = Vec::new();
        for (position, ticket) in waiting {
            // It may have just started, with an earlier one.
            if self.attempts[&ticket].stage == Stage::Starting {
                continue;
            }
            let is_its_turn = position
                .zip(first_busy)
                .is_none_or(|(position, busy)| position <= busy);
            match self.team_of(ticket) {
                Err(obstacle) => blocked.push((ticket, obstacle)),
                Ok(team) if is_its_turn => {
                    first_busy = first_busy.into_iter().chain(position).min();
                    self.start(team);
                }
                Ok(_) => {}
            }
        }
        // What a plugin provides is known only once it is built, so a first scan gets to finish.
        if matches!(self.first_scan, FirstScan::Done) || self.busy().next().is_none() {
            for (ticket, obstacle) in blocked {
                self.block(ticket, obstacle);
            }
        }
    }

    pub(super) fn update_first_scan(&mut self) {
        if !matches!(self.first_scan, FirstScan::UnderWay { .. }) {
            return;
        }
        let working = self.attempts.values().filter(|attempt| {
            !matches!(attempt.stage, Stage::BackingOff | Stage::Blocked)
                && !self.is_rebuild(attempt)
        });
        let working = BTreeSet::from_iter(working.map(|attempt| attempt.name.clone()));
        let FirstScan::UnderWay { untried, total, .. } = &mut self.first_scan else {
            return;
        };
        let done = *total - untried.len();
        let tried = untried.extract_if(.., |name| !working.contains(name));
        self.effects
            .extend(tried.zip(done + 1..).map(|(name, nth)| Effect::Tried {
                name,
                nth,
                total: *total,
            }));
        if untried.is_empty() {
            self.first_scan = FirstScan::Done;
            self.effects.push(Effect::FirstScanDone);
        }
    }

    /// What serves, last started first, but each plugin before those that it requires.
    pub fn stopping_order(&self) -> Vec<Name> {
        let mut left = Vec::from_iter(
            self.plugins
                .iter()
                .filter(|(_, plugin)| plugin.serving.is_some()),
        );
        left.sort_by_key(|(_, plugin)| plugin.first_served);
        let mut order = Vec::new();
        while !left.is_empty() {
            let required =
                BTreeSet::from_iter(left.iter().flat_map(|(_, plugin)| &plugin.needs.requires));
            let free = left.iter().rposition(|(name, plugin)| {
                !required
                    .iter()
                    .any(|service| plugin.needs.answers_to(name, service))
            });
            order.push(left.remove(free.unwrap_or(left.len() - 1)).0.clone());
        }
        order
    }

    fn start(&mut self, team: Vec<Ticket>) {
        for ticket in &team {
            let was_blocked = self.advance(*ticket, Stage::Blocked, Stage::Starting);
            self.advance(*ticket, Stage::Waiting, Stage::Starting);
            let Attempt { name, purpose, .. } = &self.attempts[ticket];
            if was_blocked && *purpose == Purpose::Desired {
                self.set_status(&name.clone(), VersionStatus::Building, Change::Building);
            }
        }
        self.effects.push(Effect::Start(team));
    }

    /// Reports an obstacle, unless it is a plugin that is on its way.
    fn block(&mut self, ticket: Ticket, obstacle: Obstacle) {
        let message = match obstacle {
            Obstacle::Missing(service)
                if self
                    .busy()
                    .any(|other| other.needs.answers_to(&other.name, &service)) =>
            {
                return;
            }
            Obstacle::TeamBuilding => return,
            Obstacle::TeamFailed(other) => format!(
                "it must switch together with {other}, which cannot: it will start once that can"
            ),
            Obstacle::Missing(service) => format!(
                "it requires {service}, which nothing serves: it will start once something does"
            ),
            Obstacle::Circle(names) => format!(
                "its requirements are circular ({}): remove one of them",
                names.join(" -> ")
            ),
        };
        self.advance(ticket, Stage::Waiting, Stage::Blocked);
        let (attempt, status) = (
            &self.attempts[&ticket],
            VersionStatus::Failed(LoadError::permanent(message)),
        );
        if !attempt.is_fallback() && self.plugins[&attempt.name].status != status {
            self.set_status(&attempt.name.clone(), status, Change::Failed);
        }
    }

    /// `team` are the attempts that would start with it.
    pub(super) fn obstacle(&self, attempt: &Attempt<V>, team: &[Ticket]) -> Option<Obstacle> {
        let mut path = vec![attempt.name.to_string()];
        if self.leads_back(attempt, &attempt.needs, &mut path, &mut BTreeSet::new()) {
            return Some(Obstacle::Circle(path));
        }
        let is_served = |service: &&Name| {
            let mut serving = self
                .plugins
                .iter()
                .filter(|(_, plugin)| plugin.serving.is_some());
            let mut team = team.iter().map(|ticket| &self.attempts[ticket]);
            self.services.contains(*service)
                || team.any(|other| other.needs.answers_to(&other.name, service))
                || serving.any(|(name, plugin)| plugin.needs.answers_to(name, service))
        };
        attempt
            .needs
            .requires
            .iter()
            .find(|service| !is_served(service))
            .cloned()
            .map(Obstacle::Missing)
    }

    /// Whether the requirements of `from` lead back to `start`, and if so, leaves the way in `path`.
    /// A circle is refused even if an old version that serves would satisfy it: a restart could not.
    fn leads_back<'a>(
        &'a self,
        start: &Attempt<V>,
        from: &'a Needs,
        path: &mut Vec<String>,
        seen: &mut BTreeSet<&'a Name>,
    ) -> bool {
        from.requires
            .iter()
            .filter(|service| !self.services.contains(*service))
            .any(|service| {
                path.push(service.to_string());
                let built = self
                    .attempts
                    .values()
                    .filter(|other| !matches!(other.stage, Stage::Building | Stage::BackingOff));
                let serving = self
                    .plugins
                    .iter()
                    .filter(|(_, plugin)| plugin.serving.is_some());
                let mut all = built
                    .map(|other| (&other.name, &other.needs))
                    .chain(serving.map(|(name, plugin)| (name, &plugin.needs)));
                let is_circle = start.needs.answers_to(&start.name, service)
                    || all
                        .find(|(name, needs)| needs.answers_to(name, service))
                        .is_some_and(|(name, needs)| {
                            seen.insert(name) && self.leads_back(start, needs, path, seen)
                        });
                if !is_circle {
                    path.pop();
                }
                is_circle
            })
    }

    fn start_position(&self, name: &Name) -> Option<usize> {
        match &self.first_scan {
            FirstScan::UnderWay { positions, .. } => positions.get(name).copied(),
            _ => None,
        }
    }

    fn busy(&self) -> impl Iterator<Item = &Attempt<V>> {
        self.attempts
            .values()
            .filter(|attempt| matches!(attempt.stage, Stage::Building | Stage::Starting))
            .filter(|attempt| !self.is_rebuild(attempt))
    }

    /// Whether a stand-in of the same version serves meanwhile, so that nothing need wait for it.
    fn is_rebuild(&self, attempt: &Attempt<V>) -> bool {
        let plugin = &self.plugins[&attempt.name];
        plugin.is_stand_in && plugin.serving.as_ref() == Some(&attempt.version)
    }
}

pub(super) enum Obstacle {
    /// Another plugin that must switch with it is not built yet.
    TeamBuilding,
    TeamFailed(Name),
    Missing(Name),
    Circle(Vec<String>),
}
