//! Follows a roll-out until there is a verdict, and ends it accordingly.
//!
//! All that decides is in Consul, so any machine can do this, and several can at once: the first to
//! end the roll-out wins, and the others report what it did.

use super::canary::{self, Switch};
use super::change::{self, Change};
use super::roster::RESTART_GRACE;
use super::verdict::{self, Standard, Verdict};
use super::wait::{OUTAGE_BACKOFF, ProgressPrinter, Wait, WaitOptions, pause_after};
use super::{FleetOptions, brief};
use crate::cli::output::note;
use crate::fleet::rollouts::{RolloutState, is_canary};
use crate::fleet::view::find_plugin;
use anyhow::{Context, Result, bail};
use replug_core::{Consul, ConsulError, Name};
use replug_watcher::SourceLimits;
use replug_watcher::consul::{Ended, NodeId, NodeReport, Published, Rollout, Stage};
use replug_watcher::text::one_line;
use std::collections::BTreeMap;
use std::time::{Duration, Instant};
use tokio::time::sleep;

const MIN_PAUSE: Duration = Duration::from_millis(300);
/// A canary's report changes every second. That of a killed one stays until its session ends, and
/// must not pass for evidence meanwhile.
const MAX_SILENCE: Duration = Duration::from_secs(4);
/// How long the canaries are given to be back on the stable version before the command goes on.
const RETURN_TIMEOUT: Duration = Duration::from_secs(10);

pub struct Follower<'a> {
    consul: &'a Consul,
    wait: &'a WaitOptions,
    standard: Standard,
    /// As it was last read.
    rollout: Rollout,
    /// When each canary's report was last seen to change, and what it then was.
    heard: BTreeMap<NodeId, (Option<Instant>, NodeReport)>,
    missing_since: BTreeMap<NodeId, Instant>,
    printer: ProgressPrinter,
}

struct Outcome {
    /// `None` if the roll-out goes on.
    ended: Option<Ended>,
    state: RolloutState,
    /// Why it was not promoted.
    reason: Option<String>,
    wait: Option<Wait>,
}

impl<'a> Follower<'a> {
    pub fn new(
        consul: &'a Consul,
        rollout: Rollout,
        standard: Standard,
        wait: &'a WaitOptions,
    ) -> Self {
        Self {
            consul,
            wait,
            standard,
            rollout,
            heard: BTreeMap::new(),
            missing_since: BTreeMap::new(),
            printer: ProgressPrinter::default(),
        }
    }

    /// Fails unless the candidates are promoted. `changes` are those that the command has made
    /// before.
    pub async fn run(mut self, mut changes: Vec<Change>, options: &FleetOptions) -> Result<()> {
        let first = self.rollout.names().remove(0);
        let cannot_follow = || {
            format!(
                "cannot follow the roll-out (end it with `replug promote {first}` or \
                 `replug abort {first}`, or its canaries return at its deadline)"
            )
        };
        let Outcome {
            ended,
            state,
            reason,
            wait,
        } = self.follow().await.with_context(cannot_follow)?;
        let is_over = ended.is_some();
        if let Some(Ended { releases, index }) = ended {
            for (name, release) in releases {
                let change = match reason {
                    None => {
                        let published = Published {
                            release,
                            index,
                            is_new: true,
                        };
                        Change::published(&name, published, "promoted")
                    }
                    Some(_) => Change::withdrawn(&name, &release, None, index),
                };
                change.print(options)?;
                changes.push(change);
            }
            if reason.is_some() {
                await_return(self.consul, &self.rollout, index).await;
            }
        }
        change::finish_rollout(self.consul, changes, options, wait, Some(&state)).await?;
        match reason {
            None => Ok(()),
            Some(reason) if is_over => bail!("nothing was promoted: {reason}"),
            Some(reason) => bail!(
                "nothing was promoted yet: {reason}. The roll-out goes on: promote it later, or \
                 run `replug abort {first}`. If only calls are lacking, --force does without"
            ),
        }
    }

    async fn follow(&mut self) -> Result<Outcome, ConsulError> {
        loop {
            match self.look().await {
                Ok(Some(outcome)) => return Ok(outcome),
                Ok(None) => {}
                Err(outage @ ConsulError::Down(_)) if self.rollout.plan.secs_left() > 0 => {
                    // While Consul is down, no canary can come back.
                    self.missing_since.clear();
                    self.printer.print(outage.to_string());
                    sleep(OUTAGE_BACKOFF).await;
                }
                Err(error) => return Err(error),
            }
        }
    }

    /// Reads the roll-out and the reports once, and acts on them.
    async fn look(&mut self) -> Result<Option<Outcome>, ConsulError> {
        let (reports, _) = self.consul.nodes(None).await?;
        let stored = self.consul.stored(SourceLimits::NONE).await?;
        let Some(rollout) = stored.rollout_with_id(self.rollout.plan.id) else {
            return self.read_outcome(&reports, stored.index).await.map(Some);
        };
        self.rollout = rollout.clone();
        let state = RolloutState::new(rollout, &reports);
        let are_all_heard = self.note_reports(&reports);
        let (stage, reason) = match (state.stage, verdict::judge(&state, self.standard)) {
            (Stage::Expired, _) => {
                let reason = "the roll-out is past its deadline, and its canaries have returned: \
                              push again, with a longer --timeout if they were still building"
                    .into();
                (Stage::Expired, reason)
            }
            (Stage::Overtaken, _) => {
                let reason = "the stable version was changed meanwhile: see `replug history`";
                (Stage::Overtaken, reason.into())
            }
            (_, Verdict::Failed(reason)) => (Stage::Aborted, reason),
            (_, Verdict::Passed) if are_all_heard => return self.promote(state).await,
            (_, Verdict::Unproven(reason)) if self.standard == Standard::Soaked => {
                (Stage::Aborted, reason)
            }
            (_, Verdict::Unproven(reason)) => {
                return Ok(Some(Outcome {
                    ended: None,
                    state,
                    reason: Some(reason),
                    wait: None,
                }));
            }
            _ => match self.replace_vanished(&reports).await? {
                Some(reason) => (Stage::Aborted, reason),
                None => {
                    self.printer.print(self.progress(&state));
                    sleep(pause_after(reports.len()).max(MIN_PAUSE)).await;
                    return Ok(None);
                }
            },
        };
        let details = |_: &Name| match stage {
            Stage::Aborted => format!(": {reason}"),
            _ => String::new(),
        };
        let ended = self
            .consul
            .end_rollout(&self.rollout, stage, details)
            .await?;
        Ok(ended.map(|ended| Outcome {
            ended: Some(ended),
            state: RolloutState { stage, ..state },
            reason: Some(reason),
            wait: None,
        }))
    }

    async fn promote(&mut self, state: RolloutState) -> Result<Option<Outcome>, ConsulError> {
        let wait = self.wait.begin(self.consul).await;
        let how = match self.standard {
            Standard::Soaked => String::new(),
            Standard::Early => format!(" by {}", change::publisher()),
            Standard::Forced => format!(" by {} with --force", change::publisher()),
        };
        let evidence = |name: &Name| state.candidates[name].evidence.unwrap_or_default();
        let details = |name: &Name| format!("{how}: {}", evidence(name));
        let Some(ended) = self
            .consul
            .end_rollout(&self.rollout, Stage::Promoted, details)
            .await?
        else {
            return Ok(None);
        };
        note!("{}", describe(&state));
        Ok(Some(Outcome {
            ended: Some(ended),
            state: RolloutState {
                stage: Stage::Promoted,
                ..state
            },
            reason: None,
            wait,
        }))
    }

    /// For a roll-out that someone else has ended, or this command in a request whose reply was lost.
    async fn read_outcome(
        &self,
        reports: &[NodeReport],
        index: u64,
    ) -> Result<Outcome, ConsulError> {
        let mut releases = BTreeMap::new();
        let (mut stage, mut note) = (Stage::Aborted, "its key was deleted".to_owned());
        for (name, candidate) in &self.rollout.candidates {
            let mut history = self.consul.history(name).await?.into_iter();
            let release = history.find(|release| release.version == candidate.release.version);
            let release = release.unwrap_or_else(|| candidate.release.clone());
            if let Some(end) = release.stage().filter(|stage| *stage != Stage::Running) {
                (stage, note) = (end, release.note.clone().unwrap_or_default());
            }
            releases.insert(name.clone(), release);
        }
        let is_promoted = stage == Stage::Promoted;
        Ok(Outcome {
            ended: Some(Ended { releases, index }),
            state: RolloutState {
                stage,
                ..RolloutState::new(&self.rollout, reports)
            },
            reason: (!is_promoted).then(|| format!("the roll-out has been ended ({note})")),
            wait: if is_promoted {
                self.wait.begin(self.consul).await
            } else {
                None
            },
        })
    }

    /// Notes which canaries are missing or silent. True if each has lately shown a sign of life.
    fn note_reports(&mut self, reports: &[NodeReport]) -> bool {
        let canaries = &self.rollout.plan.canaries;
        let mut missing_since = BTreeMap::new();
        for canary in canaries {
            let Some(report) = reports.iter().find(|report| is_canary(report, canary)) else {
                let since = self.missing_since.get(canary).copied();
                missing_since.insert(canary.clone(), since.unwrap_or_else(Instant::now));
                continue;
            };
            let changed = match self.heard.get(canary) {
                Some((changed, last)) if last == report => *changed,
                Some(_) => Some(Instant::now()),
                None => None,
            };
            self.heard.insert(canary.clone(), (changed, report.clone()));
        }
        self.missing_since = missing_since;
        canaries.iter().all(|canary| {
            let changed = self.heard.get(canary).and_then(|(changed, _)| *changed);
            changed.is_some_and(|changed| changed.elapsed() < MAX_SILENCE)
        })
    }

    /// Puts another node in the place of a canary that has vanished. Gives the reason if the
    /// roll-out cannot go on.
    async fn replace_vanished(
        &mut self,
        reports: &[NodeReport],
    ) -> Result<Option<String>, ConsulError> {
        let mut missing = self.missing_since.iter();
        let Some((gone, _)) = missing.find(|(_, since)| since.elapsed() > RESTART_GRACE) else {
            return Ok(None);
        };
        let mut next = self.rollout.clone();
        if let Some(first) = next.plan.vanished.replace(gone.clone()) {
            return Ok(Some(format!(
                "the canaries {} and {} have both vanished, so the candidate may be killing them: see their logs",
                first.node, gone.node
            )));
        }
        let switches = Vec::from_iter(next.candidates.iter().map(|(name, candidate)| Switch {
            name,
            from: candidate.replaces,
            to: candidate.release.digest,
        }));
        let mut able = canary::able_nodes(reports, &switches).into_iter();
        let other = able.find(|node| !next.plan.canaries.contains(node));
        next.plan.canaries.retain(|canary| canary != gone);
        next.plan.canaries.extend(other.clone());
        let vanished = format!("the canary {} has vanished", one_line(&gone.node));
        if next.plan.canaries.is_empty() {
            return Ok(Some(format!(
                "{vanished}, and no other node can be one: see its log"
            )));
        }
        if self.consul.change_canaries(&next).await? {
            match other {
                Some(other) => note!(
                    "warning: {vanished}, and {} takes its place",
                    one_line(&other.node)
                ),
                None => note!("warning: {vanished}, and the others go on"),
            }
        }
        Ok(None)
    }

    fn progress(&self, state: &RolloutState) -> String {
        let missing = Vec::from_iter(self.missing_since.keys().map(|id| id.node.as_str()));
        if missing.is_empty() {
            return describe(state);
        }
        format!(
            "{}; not reporting: {}",
            describe(state),
            brief::list(&missing, "node")
        )
    }
}

fn describe(state: &RolloutState) -> String {
    let candidates = state.candidates.iter();
    let parts =
        candidates.map(|(name, candidate)| format!("{name}: {}", state.progress(candidate)));
    Vec::from_iter(parts).join("; ")
}

/// Waits until no canary serves a candidate of a roll-out that ended at `index`, and warns of those
/// that may still do so.
pub async fn await_return(consul: &Consul, rollout: &Rollout, index: u64) {
    let has_candidate = |report: &&NodeReport| {
        let mut plugins = rollout
            .candidates
            .keys()
            .filter_map(|name| find_plugin(report, name));
        rollout.plan.canaries.contains(&report.id())
            && (report.index < index || plugins.any(|plugin| plugin.evidence.is_some()))
    };
    let started = Instant::now();
    while let Ok((reports, _)) = consul.nodes(None).await {
        let behind = reports.iter().filter(has_candidate);
        let behind = Vec::from_iter(behind.map(|report| report.node.as_str()));
        if behind.is_empty() {
            return;
        }
        if started.elapsed() > RETURN_TIMEOUT {
            let behind = brief::list(&behind, "node");
            return note!(
                "warning: not yet back on the stable version: {behind}; see `replug fleet`"
            );
        }
        sleep(pause_after(reports.len())).await;
    }
}

/// The roll-out of this plugin, in whatever stage.
pub async fn find(consul: &Consul, name: &Name) -> Result<Rollout> {
    let stored = consul.stored(SourceLimits::NONE).await?;
    match stored.rollout_of(name)? {
        Some(rollout) => Ok(rollout.clone()),
        None => {
            bail!("{name} has no roll-out: `replug history {name}` shows how the last one ended")
        }
    }
}
