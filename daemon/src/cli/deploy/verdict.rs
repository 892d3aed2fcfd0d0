//! Decides from its canaries' evidence what becomes of a roll-out.

use crate::fleet::rollouts::{CanaryState, CandidateState, RolloutState};
use replug_core::Name;

/// How long a candidate must have served before `promote` believes its evidence.
const MIN_SOAK_SECS: u64 = 3;

/// What is asked of the candidates. Nothing lets one pass that has failed.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Standard {
    /// Evidence, after the whole soak.
    Soaked,
    /// Evidence, now.
    Early,
    /// Only that they serve, and have not failed.
    Forced,
}

/// Each reason names its plugin. The worst comes first.
#[derive(Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Verdict {
    Failed(String),
    Undecided,
    /// The time is over, and what there is does not let it pass.
    Unproven(String),
    Passed,
}

pub fn judge(rollout: &RolloutState, standard: Standard) -> Verdict {
    let candidates = rollout.candidates.iter();
    let verdicts =
        candidates.map(|(name, candidate)| judge_one(rollout, name, candidate, standard));
    verdicts.min().unwrap_or(Verdict::Undecided)
}

fn judge_one(
    rollout: &RolloutState,
    name: &Name,
    candidate: &CandidateState,
    standard: Standard,
) -> Verdict {
    for (canary, state) in &candidate.canaries {
        if let CanaryState::Failed(reason) = state {
            return Verdict::Failed(format!("{name} failed on {}: {reason}", canary.node));
        }
    }
    let (trial, Some(evidence)) = (candidate.trial, candidate.evidence) else {
        return Verdict::Undecided;
    };
    // Rounded, because 0.07 times 100 is not 7.
    let limit = (trial.max_error_rate * 1e6).round() / 1e4;
    let over_rate = || format!("{name} is over the error rate of {limit}%: {evidence}");
    if trial.has_clearly_failed(&evidence) {
        return Verdict::Failed(over_rate());
    }
    let needed_secs = match standard {
        Standard::Soaked => rollout.soak_secs,
        Standard::Early | Standard::Forced => rollout.soak_secs.min(MIN_SOAK_SECS),
    };
    if candidate.serving < candidate.canaries.len() || evidence.served_secs < needed_secs {
        return Verdict::Undecided;
    }
    let has_enough_calls = evidence.calls >= trial.min_calls;
    // If it has refused every call, it has more likely lost a command than met only careless callers.
    let has_only_refused = evidence.calls == 0 && evidence.mistakes > 0;
    let is_well = evidence.passes_health_check && evidence.crashes == 0 && !has_only_refused;
    if trial.is_over_rate(&evidence) {
        if has_enough_calls && evidence.served_secs >= rollout.soak_secs {
            Verdict::Failed(over_rate())
        } else {
            Verdict::Unproven(over_rate())
        }
    } else if has_enough_calls || is_well || standard == Standard::Forced {
        Verdict::Passed
    } else {
        Verdict::Unproven(format!(
            "there is no evidence for {name}: {evidence}, and it takes {} calls, or else a passing \
             #[health] with no crash and not only mistakes",
            trial.min_calls
        ))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use replug_core::Digest;
    use replug_watcher::consul::Stage;
    use replug_watcher::rollout::{Evidence, Trial};

    #[test]
    fn only_evidence_passes_and_nothing_passes_a_failure() {
        let verdict = |standard, served_secs, (errors, calls), passes_health_check, crashes| {
            let evidence = Evidence {
                calls,
                errors,
                served_secs,
                passes_health_check,
                crashes,
                in_callers: 0,
                mistakes: calls * 9,
            };
            let candidate = CandidateState {
                version: 1,
                digest: Digest::of(""),
                serving: 0,
                evidence: Some(evidence),
                trial: Trial {
                    version: 1,
                    min_calls: 20,
                    max_error_rate: 0.01,
                },
                canaries: Vec::new(),
            };
            let rollout = RolloutState {
                stage: Stage::Running,
                by: String::new(),
                canaries: Vec::new(),
                soak_secs: 60,
                min_calls: 20,
                max_error_rate: 0.01,
                deadline: 0,
                candidates: [("p".parse().unwrap(), candidate)].into(),
            };
            match judge(&rollout, standard) {
                Verdict::Failed(_) => "failed",
                Verdict::Undecided => "undecided",
                Verdict::Unproven(_) => "unproven",
                Verdict::Passed => "passed",
            }
        };
        use Standard::*;
        assert_eq!(verdict(Soaked, 59, (0, 500), true, 0), "undecided");
        assert_eq!(verdict(Soaked, 60, (5, 500), false, 0), "passed");
        assert_eq!(verdict(Soaked, 60, (6, 500), true, 0), "failed");
        assert_eq!(verdict(Soaked, 1, (20, 20), true, 0), "failed");
        assert_eq!(verdict(Soaked, 60, (0, 19), false, 0), "unproven");
        assert_eq!(verdict(Soaked, 60, (0, 0), true, 0), "passed");
        assert_eq!(verdict(Soaked, 60, (0, 0), true, 1), "unproven");
        assert_eq!(verdict(Soaked, 60, (19, 19), true, 0), "unproven");
        assert_eq!(verdict(Early, 2, (0, 500), true, 0), "undecided");
        assert_eq!(verdict(Early, 3, (0, 500), false, 0), "passed");
        assert_eq!(verdict(Early, 3, (6, 500), false, 0), "unproven");
        assert_eq!(verdict(Forced, 3, (0, 0), false, 0), "passed");
        assert_eq!(verdict(Forced, 3, (1, 2), false, 0), "unproven");
    }
}
