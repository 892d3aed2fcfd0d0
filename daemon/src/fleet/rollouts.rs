//! Joins a roll-out with what its canaries report.

use super::view::{PluginState, SyncState, find_plugin};
use replug_core::{Digest, Name};
use replug_watcher::consul::{Candidate, NodeId, NodeReport, ROLLOUT_FORMAT, Rollout, Stage};
use replug_watcher::rollout::{Evidence, Trial};
use serde::Serialize;
use std::collections::BTreeMap;

/// A roll-out, and how its candidates have fared so far.
#[derive(Serialize)]
pub struct RolloutState {
    pub stage: Stage,
    pub by: String,
    /// Their names.
    pub canaries: Vec<String>,
    pub soak_secs: u64,
    pub min_calls: u64,
    pub max_error_rate: f64,
    /// When the canaries return by themselves, in seconds since 1970.
    pub deadline: u64,
    pub candidates: BTreeMap<Name, CandidateState>,
}

#[derive(Serialize)]
pub struct CandidateState {
    pub version: u64,
    pub digest: Digest,
    /// How many canaries serve it.
    pub serving: usize,
    /// From all of those. `None` if there are none.
    pub evidence: Option<Evidence>,
    #[serde(skip)]
    pub trial: Trial,
    #[serde(skip)]
    pub canaries: Vec<(NodeId, CanaryState)>,
}

/// One candidate on one canary.
pub enum CanaryState {
    /// The node has no report.
    Missing,
    /// It has not seen the candidate yet, or is building it.
    Pending,
    Serving(Evidence),
    /// It cannot run the candidate, or has taken it back, for this reason.
    Failed(String),
}

/// A node that has come back with an older replug is no longer the canary that it was.
pub fn is_canary(report: &NodeReport, canary: &NodeId) -> bool {
    report.rollout_format >= ROLLOUT_FORMAT && report.id() == *canary
}

impl RolloutState {
    pub fn new(rollout: &Rollout, reports: &[NodeReport]) -> Self {
        let plan = &rollout.plan;
        let reports = BTreeMap::from_iter(reports.iter().map(|report| (report.id(), report)));
        let mut candidates = BTreeMap::new();
        for (name, candidate) in &rollout.candidates {
            let on_canary =
                |id: &NodeId| match reports.get(id).filter(|report| is_canary(report, id)) {
                    Some(report) => (
                        id.clone(),
                        CanaryState::new(report, name, candidate, rollout),
                    ),
                    None => (id.clone(), CanaryState::Missing),
                };
            let canaries = Vec::from_iter(plan.canaries.iter().map(on_canary));
            let evidence = canaries.iter().filter_map(|(_, state)| state.evidence());
            let state = CandidateState {
                version: candidate.release.version,
                digest: candidate.release.digest,
                serving: evidence.clone().count(),
                evidence: evidence.reduce(Evidence::and),
                trial: rollout.trial(candidate),
                canaries,
            };
            candidates.insert(name.clone(), state);
        }
        let first = rollout.candidates.values().next();
        Self {
            stage: rollout.stage(),
            by: first
                .map(|first| first.release.by.clone())
                .unwrap_or_default(),
            canaries: plan.canaries.iter().map(|id| id.node.clone()).collect(),
            soak_secs: plan.soak_secs,
            min_calls: plan.min_calls,
            max_error_rate: plan.max_error_rate,
            deadline: plan.deadline(),
            candidates,
        }
    }

    /// Such as `12 of 60 s; 0 of 431 calls failed`.
    pub fn progress(&self, candidate: &CandidateState) -> String {
        let waiting = self.canaries.len() - candidate.serving;
        match candidate.evidence {
            None => "no canary serves it yet".into(),
            Some(evidence) if waiting > 0 => format!(
                "{} of {} canaries serve it; {evidence}",
                candidate.serving,
                self.canaries.len()
            ),
            Some(evidence) => {
                let served = evidence.served_secs.min(self.soak_secs);
                format!("{served} of {} s; {evidence}", self.soak_secs)
            }
        }
    }
}

impl CanaryState {
    fn new(report: &NodeReport, name: &Name, candidate: &Candidate, rollout: &Rollout) -> Self {
        let wanted = Some(candidate.release.digest);
        let plugin = PluginState::compare(report, name, wanted, rollout.index);
        let evidence = find_plugin(report, name).and_then(|plugin| plugin.evidence);
        match (plugin.state, evidence) {
            (SyncState::Current, Some(evidence)) => Self::Serving(evidence),
            (SyncState::Current | SyncState::Pending, _) => Self::Pending,
            (SyncState::Failed | SyncState::Drift, _) => {
                Self::Failed(plugin.error.unwrap_or_default())
            }
        }
    }

    pub fn evidence(&self) -> Option<Evidence> {
        match self {
            Self::Serving(evidence) => Some(*evidence),
            _ => None,
        }
    }
}
