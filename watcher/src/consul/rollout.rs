//! The record of a roll-out: which nodes try which candidates, by what rules, and until when.
//!
//! It is one key under the prefix, beside the release of its first plugin. That release stays as it
//! is meanwhile, so a node that knows nothing of roll-outs goes on serving the stable version.

use super::Deployed;
use super::fleet::NodeId;
use super::release::{self, Release};
use crate::digest::Digest;
use crate::name::Name;
use crate::rollout::Trial;
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;
use std::fmt;

/// What a node reports as its `rollout_format`: it can be a canary, and switches plugins together.
pub const ROLLOUT_FORMAT: u32 = 1;

/// A trial of new versions on a few nodes.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Rollout {
    /// They are all promoted, or none is.
    pub candidates: BTreeMap<Name, Candidate>,
    /// Who tries them, and how they are judged.
    #[serde(flatten)]
    pub plan: Plan,
    /// The Consul index at which it was last written.
    #[serde(skip)]
    pub index: u64,
    /// Whether one of its plugins has been changed since it began, which only an older replug or a
    /// write of plain keys does.
    #[serde(skip)]
    pub(super) is_overtaken: bool,
}

/// A version that is on trial.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Candidate {
    /// As it is in the plugin's history.
    pub release: Release,
    /// The digest of the stable version, unless the plugin is new.
    pub replaces: Option<Digest>,
}

/// Who tries the candidates, and how they are judged.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Plan {
    /// Random, so that a pusher knows its own roll-out after a reply was lost.
    pub id: u32,
    /// The nodes that serve the candidates.
    pub canaries: Vec<NodeId>,
    /// The canary that stopped reporting, if one has.
    pub vanished: Option<NodeId>,
    /// How long each canary must serve them.
    pub soak_secs: u64,
    /// Fewer calls are no evidence.
    pub min_calls: u64,
    /// The share of them that may fail, from 0 to 1.
    pub max_error_rate: f64,
    /// When the canaries were last chosen, in seconds since 1970.
    pub chosen_at: u64,
    /// So long after that, they return to the stable versions by themselves.
    pub lasts_secs: u64,
}

/// Where a roll-out stands, or how it ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Stage {
    /// The canaries serve the candidates.
    Running,
    /// The candidates went to all nodes.
    Promoted,
    /// It failed, had no evidence, or was ended by hand.
    Aborted,
    /// Nobody ended it before its deadline.
    Expired,
    /// One of its plugins was changed meanwhile.
    Overtaken,
}

impl fmt::Display for Stage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Running => "running",
            Self::Promoted => "promoted",
            Self::Aborted => "aborted",
            Self::Expired => "expired",
            Self::Overtaken => "overtaken",
        })
    }
}

impl Plan {
    /// When the canaries return by themselves, in seconds since 1970.
    pub fn deadline(&self) -> u64 {
        self.chosen_at.saturating_add(self.lasts_secs)
    }

    /// By this machine's clock.
    pub fn secs_left(&self) -> u64 {
        let left = self.deadline().saturating_sub(release::now());
        left.min(self.lasts_secs)
    }
}

impl Rollout {
    /// Running, expired or overtaken. One that has been ended has no record.
    pub fn stage(&self) -> Stage {
        if self.is_overtaken {
            Stage::Overtaken
        } else if self.plan.secs_left() == 0 {
            Stage::Expired
        } else {
            Stage::Running
        }
    }

    /// Its plugins.
    pub fn names(&self) -> Vec<Name> {
        self.candidates.keys().cloned().collect()
    }

    /// What one of its candidates has to show.
    pub fn trial(&self, candidate: &Candidate) -> Trial {
        Trial {
            version: candidate.release.version,
            min_calls: self.plan.min_calls,
            max_error_rate: self.plan.max_error_rate,
        }
    }

    /// Compares the versions that it set out to replace with those that are stable now.
    pub(super) fn compare_with(&mut self, stable: impl Fn(&Name) -> Option<Deployed>) {
        self.is_overtaken = self.candidates.iter().any(|(name, candidate)| {
            let stable = stable(name);
            let is_newer = matches!(&stable, Some(Deployed::Pushed(release))
                if release.version >= candidate.release.version);
            is_newer || stable.as_ref().and_then(Deployed::digest) != candidate.replaces
        });
    }
}

/// A candidate's stage is the start of its note, as that is all that replug 0.1.0 shows, and keeps
/// when it writes the history.
impl Release {
    /// What became of it as a candidate, if it was one.
    pub fn stage(&self) -> Option<Stage> {
        use Stage::*;
        let note = self.note.as_deref()?.strip_prefix("canary ")?;
        [Running, Promoted, Aborted, Expired, Overtaken]
            .into_iter()
            .find(|stage| note.starts_with(&stage.to_string()))
    }

    /// Whether all nodes were ever meant to serve it.
    pub fn was_stable(&self) -> bool {
        self.stage().is_none_or(|stage| stage == Stage::Promoted)
    }

    /// Sets the stage of a new or a running candidate. `details` follow that word as they are.
    pub fn set_stage(&mut self, stage: Stage, details: &str) {
        let old = self.note.take().unwrap_or_default();
        let rest = old.trim_start_matches("canary running");
        let rest = rest.trim_start_matches("; ");
        let separator = if rest.is_empty() { "" } else { "; " };
        self.note = Some(format!("canary {stage}{details}{separator}{rest}"));
    }
}
