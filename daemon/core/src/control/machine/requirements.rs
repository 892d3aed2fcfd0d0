//! What `requires` and `provides` mean for the order in which plugins start and stop.

use super::attempt::{Attempt, Progress};
use super::plugin::{Plugin, Plugins};
use replug_watcher::Name;
use std::collections::BTreeSet;

/// Why a version that is built cannot start yet.
pub(super) enum Obstacle {
    /// Another plugin that must switch with it is not built yet.
    TeamBuilding,
    TeamFailed(Name),
    Missing(Name),
    Circle(Vec<String>),
}

/// All that can answer a plugin's calls.
#[derive(Clone, Copy)]
pub(super) struct Providers<'a> {
    pub plugins: &'a Plugins,
    /// What the host itself provides.
    pub services: &'a BTreeSet<Name>,
}

impl<'a> Providers<'a> {
    /// `team` are the attempts that would start with it.
    pub fn obstacle(self, attempt: &'a Attempt, team: &[&Attempt]) -> Option<Obstacle> {
        let mut path = vec![attempt.name().to_string()];
        if self.leads_back(attempt, attempt.requires(), &mut path, &mut BTreeSet::new()) {
            return Some(Obstacle::Circle(path));
        }
        let is_served = |service: &Name| {
            self.services.contains(service)
                || team.iter().any(|other| other.answers_to(service))
                || self
                    .plugins
                    .values()
                    .any(|plugin| plugin.answers_to(service))
        };
        let missing = attempt
            .requires()
            .iter()
            .find(|service| !is_served(service));
        missing.cloned().map(Obstacle::Missing)
    }

    /// The attempts that others may have to wait for.
    pub fn busy(self) -> impl Iterator<Item = &'a Attempt> {
        self.plugins.values().flat_map(|plugin| {
            plugin.attempts().iter().filter(|attempt| {
                matches!(attempt.progress, Progress::Building | Progress::Starting)
                    && !plugin.is_rebuilding(attempt)
            })
        })
    }

    /// What to report, unless the obstacle is a plugin that is on its way.
    pub fn explain(self, obstacle: Obstacle) -> Option<String> {
        Some(match obstacle {
            Obstacle::TeamBuilding => return None,
            Obstacle::Missing(service) if self.busy().any(|other| other.answers_to(&service)) => {
                return None;
            }
            Obstacle::TeamFailed(other) => {
                format!(
                    "it must switch together with {other}, which cannot: it will start once that can"
                )
            }
            Obstacle::Missing(service) => {
                format!(
                    "it requires {service}, which nothing serves: it will start once something does"
                )
            }
            Obstacle::Circle(names) => {
                format!(
                    "its requirements are circular ({}): remove one of them",
                    names.join(" -> ")
                )
            }
        })
    }

    /// Whether these requirements lead back to `start`, and if so, leaves the way in `path`.
    /// A circle is refused even if an old version that serves would satisfy it: a restart could not.
    fn leads_back(
        self,
        start: &Attempt,
        requires: &'a [Name],
        path: &mut Vec<String>,
        seen: &mut BTreeSet<&'a Name>,
    ) -> bool {
        for service in requires
            .iter()
            .filter(|service| !self.services.contains(*service))
        {
            path.push(service.to_string());
            if start.answers_to(service)
                || self.provider(service).is_some_and(|(name, further)| {
                    seen.insert(name) && self.leads_back(start, further, path, seen)
                })
            {
                return true;
            }
            path.pop();
        }
        false
    }

    /// Who will answer to `service`, and what that requires.
    fn provider(self, service: &Name) -> Option<(&'a Name, &'a [Name])> {
        let mut attempts = self.plugins.values().flat_map(Plugin::attempts);
        if let Some(built) =
            attempts.find(|other| other.built.is_some() && other.answers_to(service))
        {
            return Some((built.name(), built.requires()));
        }
        let (name, plugin) = self
            .plugins
            .iter()
            .find(|(_, plugin)| plugin.answers_to(service))?;
        Some((name, &plugin.serving()?.built.metadata.requires))
    }
}

/// What serves, last started first, but each plugin before those that it requires.
pub(super) fn stopping_order(plugins: &Plugins) -> Vec<Name> {
    let serving = plugins
        .iter()
        .filter_map(|(name, plugin)| Some((name, plugin.serving()?)));
    let (mut left, mut order) = (Vec::from_iter(serving), Vec::new());
    left.sort_by_key(|(_, serving)| serving.position);
    while !left.is_empty() {
        let required = left
            .iter()
            .flat_map(|(_, serving)| &serving.built.metadata.requires);
        let required = BTreeSet::from_iter(required);
        let is_required = |name: &Name| {
            required
                .iter()
                .any(|service| plugins[name].answers_to(service))
        };
        let free = left.iter().rposition(|(name, _)| !is_required(name));
        order.push(left.remove(free.unwrap_or(left.len() - 1)).0.clone());
    }
    order
}
