//! Starts the versions that are built when their turn comes, and follows the first scan to its end.

use super::attempt::Attempt;
use super::messages::{Effect, Step, Ticket};
use super::plugin::{Plugin, Plugins};
use super::requirements::Providers;
use super::teams;
use crate::control::trust::Trust;
use replug_watcher::Name;
use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

pub(super) struct Scheduler {
    /// What the host itself provides.
    services: BTreeSet<Name>,
    first_scan: FirstScan,
}

enum FirstScan {
    Awaited,
    /// `positions` is empty unless they must start in order.
    UnderWay {
        untried: Vec<Name>,
        total: usize,
        positions: BTreeMap<Name, usize>,
    },
    Done,
}

impl Scheduler {
    pub fn new(services: BTreeSet<Name>) -> Self {
        Self {
            services,
            first_scan: FirstScan::Awaited,
        }
    }

    /// Begins the first scan, if this is the first listing. A manifest's plugins start `in_order`.
    pub fn listed(&mut self, names: &[Name], in_order: bool, step: &mut Step) {
        if let FirstScan::Awaited = self.first_scan {
            self.first_scan = FirstScan::UnderWay {
                untried: names.to_vec(),
                total: names.len(),
                positions: names
                    .iter()
                    .filter(|_| in_order)
                    .cloned()
                    .zip(0..)
                    .collect(),
            };
            step.push(Effect::FirstScanBegun(names.iter().cloned().collect()));
        }
    }

    /// Starts what can start, and reports what cannot.
    pub fn start_ready(&self, plugins: &mut Plugins, step: &mut Step) {
        let waiting = plugins
            .values()
            .flat_map(Plugin::attempts)
            .filter(|attempt| attempt.is_waiting());
        let mut waiting =
            Vec::from_iter(waiting.map(|attempt| (self.position(attempt), attempt.ticket.clone())));
        if waiting.is_empty() {
            return;
        }
        waiting.sort_unstable();
        let mut first_busy = self
            .providers(plugins)
            .busy()
            .filter_map(|attempt| self.position(attempt))
            .min();
        let mut blocked = Vec::new();
        for (position, ticket) in waiting {
            // It may have just started, with an earlier one.
            let Some(attempt) = waiting_attempt(plugins, &ticket) else {
                continue;
            };
            let is_its_turn = position
                .zip(first_busy)
                .is_none_or(|(position, busy)| position <= busy);
            match teams::team_of(attempt, self.providers(plugins)) {
                Err(obstacle) => blocked.push((ticket, obstacle)),
                Ok(team) if is_its_turn => {
                    first_busy = first_busy.into_iter().chain(position).min();
                    start(&team, plugins, step);
                }
                Ok(_) => {}
            }
        }
        // What a plugin provides is known only once it is built, so a first scan gets to finish.
        if !matches!(self.first_scan, FirstScan::Done)
            && self.providers(plugins).busy().next().is_some()
        {
            return;
        }
        for (ticket, obstacle) in blocked {
            if waiting_attempt(plugins, &ticket).is_some()
                && let Some(message) = self.providers(plugins).explain(obstacle)
                && let Some(plugin) = plugins.get_mut(&ticket.name)
            {
                plugin.block(&ticket, message, step);
            }
        }
    }

    /// Tells of the first scan's plugins that now serve or have failed.
    pub fn follow_first_scan(&mut self, plugins: &Plugins, trust: Trust<'_>, step: &mut Step) {
        let FirstScan::UnderWay { untried, total, .. } = &mut self.first_scan else {
            return;
        };
        let is_working = |plugin: &Plugin| {
            plugin
                .attempts()
                .iter()
                .any(|attempt| attempt.is_under_way() && !plugin.is_rebuilding(attempt))
        };
        let (total, done) = (*total, *total - untried.len());
        let tried = untried.extract_if(.., |name| !plugins.get(name).is_some_and(is_working));
        for (name, nth) in tried.zip(done + 1..) {
            let is_required = trust.is_required(&name);
            step.push(Effect::Tried {
                name,
                nth,
                total,
                is_required,
            });
        }
        if untried.is_empty() {
            self.first_scan = FirstScan::Done;
            step.push(Effect::FirstScanDone);
        }
    }

    fn position(&self, attempt: &Attempt) -> Option<usize> {
        match &self.first_scan {
            FirstScan::UnderWay { positions, .. } => positions.get(attempt.name()).copied(),
            _ => None,
        }
    }

    fn providers<'a>(&'a self, plugins: &'a Plugins) -> Providers<'a> {
        Providers {
            plugins,
            services: &self.services,
        }
    }
}

fn waiting_attempt<'a>(plugins: &'a Plugins, ticket: &Ticket) -> Option<&'a Attempt> {
    plugins[&ticket.name]
        .attempt_with(ticket)
        .filter(|attempt| attempt.is_waiting())
}

fn start(tickets: &[Ticket], plugins: &mut Plugins, step: &mut Step) {
    let (mut team, mut linger) = (Vec::new(), Duration::ZERO);
    for ticket in tickets {
        let plugin = plugins.get_mut(&ticket.name).expect("it has an attempt");
        let (job, own_linger) = plugin.start(ticket, step);
        team.push(job);
        linger = linger.max(own_linger);
    }
    step.push(Effect::Start { team, linger });
}
