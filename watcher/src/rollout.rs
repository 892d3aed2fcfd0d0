//! The terms on which a source offers a version, and the evidence by which a canary is judged.

use crate::name::Name;
use serde::{Deserialize, Serialize};
use std::fmt;

/// How many standard deviations the error rate must be over its limit to end a trial early. A trial
/// is looked at after every few calls, so a smaller number would end good ones by chance.
const CERTAINTY: f64 = 3.0;

/// What a source says of a version beyond its files.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Terms {
    /// The plugins that must switch at the same moment, by their names in the source.
    pub together: Vec<Name>,
    /// Present while this node serves it as a canary.
    pub trial: Option<Trial>,
}

/// What a candidate has to show.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Trial {
    /// The candidate's version number, which tells one trial of the same source from the next.
    pub version: u64,
    /// Fewer calls are no evidence.
    pub min_calls: u64,
    /// The share of them that may fail, from 0 to 1.
    pub max_error_rate: f64,
}

/// How a candidate has fared, on one node or on several.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Evidence {
    /// Its calls and events, without the `mistakes`.
    pub calls: u64,
    /// Those that failed.
    pub errors: u64,
    /// Those of the `errors` that showed only in the plugins that call it.
    pub in_callers: u64,
    /// Calls with wrong arguments, or of a command that it lacks.
    pub mistakes: u64,
    /// Its workers that died or hung.
    pub crashes: u64,
    /// How long it has served, in whole seconds.
    pub served_secs: u64,
    /// Whether it has a `#[health]`, and that passes.
    pub passes_health_check: bool,
}

impl Trial {
    /// Whether more than the allowed share of the calls have failed, however few they are.
    pub fn is_over_rate(&self, evidence: &Evidence) -> bool {
        evidence.errors as f64 > evidence.calls as f64 * self.max_error_rate
    }

    /// Whether it has failed so clearly that waiting would only fail more calls. That is so when even
    /// the lower end of the Wilson score interval is over the limit.
    pub fn has_clearly_failed(&self, evidence: &Evidence) -> bool {
        if evidence.calls < self.min_calls.max(1) || !self.is_over_rate(evidence) {
            return false;
        }
        let (calls, errors, z) = (evidence.calls as f64, evidence.errors as f64, CERTAINTY);
        let spread = z * (errors * (calls - errors) / calls + z * z / 4.0).sqrt();
        let lowest_rate = (errors + z * z / 2.0 - spread) / (calls + z * z);
        errors == calls || lowest_rate > self.max_error_rate
    }
}

/// How many more errors there have been `since` some moment than the rate from `before` it explains,
/// chance included. Each is a number of errors and a number of calls.
pub fn excess_errors(before: (u64, u64), since: (u64, u64)) -> u64 {
    let rate = before.0 as f64 / before.1.max(1) as f64;
    let expected = rate * since.1 as f64;
    // The earlier rate is a sample too, and a small one says little.
    let variance = expected * (1.0 - rate) * (1.0 + since.1 as f64 / before.1.max(1) as f64);
    since
        .0
        .saturating_sub((expected + CERTAINTY * variance.sqrt()).ceil() as u64)
}

impl Evidence {
    /// That of two nodes together. It has served as long as on the later of them.
    #[must_use]
    pub fn and(self, other: Self) -> Self {
        Self {
            calls: self.calls.saturating_add(other.calls),
            errors: self.errors.saturating_add(other.errors),
            in_callers: self.in_callers.saturating_add(other.in_callers),
            mistakes: self.mistakes.saturating_add(other.mistakes),
            crashes: self.crashes.saturating_add(other.crashes),
            served_secs: self.served_secs.min(other.served_secs),
            passes_health_check: self.passes_health_check && other.passes_health_check,
        }
    }
}

impl fmt::Display for Evidence {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} of {} calls failed", self.errors, self.calls)?;
        if self.in_callers > 0 {
            write!(f, " ({} in plugins that call it)", self.in_callers)?;
        }
        match self.crashes {
            0 => {}
            1 => write!(f, ", 1 crash or hang")?,
            many => write!(f, ", {many} crashes or hangs")?,
        }
        if self.mistakes > 0 {
            write!(f, ", {} more were the callers' mistakes", self.mistakes)?;
        }
        if self.passes_health_check {
            write!(f, ", #[health] passes")?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn errors_that_a_caller_always_had_are_no_excess() {
        assert_eq!(excess_errors((0, 1000), (7, 7)), 7);
        assert_eq!(excess_errors((100, 1000), (15, 100)), 0);
        assert_eq!(excess_errors((100, 1000), (100, 100)), 80);
        assert_eq!(excess_errors((5, 5), (100, 100)), 0);
    }

    #[test]
    fn a_trial_ends_early_only_on_enough_calls_and_beyond_chance() {
        let fails = |max_error_rate, errors, calls| {
            let trial = Trial {
                version: 1,
                min_calls: 20,
                max_error_rate,
            };
            trial.has_clearly_failed(&Evidence {
                calls,
                errors,
                ..Evidence::default()
            })
        };
        assert!(!fails(0.01, 19, 19) && fails(0.01, 20, 20) && fails(0.9, 20, 20));
        assert!(!fails(0.01, 1, 20) && fails(0.01, 3, 20));
        assert!(!fails(0.01, 12, 1000) && fails(0.01, 25, 1000));
        assert!(!fails(0.0, 0, 1000) && fails(0.0, 1, 1000) && !fails(1.0, 20, 20));
    }
}
