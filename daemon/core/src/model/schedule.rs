//! When a scheduled function is due, and what is told of its runs. Times are in milliseconds since
//! 1970.

use super::error::LoadError;
use croner::Cron;
use croner::parser::{CronParser, FixedTimeRule};
use jiff::Timestamp;
use jiff::tz::TimeZone;
use serde::{Deserialize, Serialize};
use std::time::Duration;

const MIN_PERIOD: Duration = Duration::from_millis(100);
/// Each run of such a schedule is several writes to Consul.
const MIN_FLEET_PERIOD: Duration = Duration::from_secs(1);
const MAX_PERIOD: Duration = Duration::from_secs(366 * 24 * 3600);

/// A function that a plugin has run with `#[every]` or `#[cron]`.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Schedule {
    /// The function's name.
    pub name: String,
    /// Such as `every 5m`, or `cron 0 3 * * * Europe/Berlin`.
    pub when: String,
    /// Whether only one node runs it.
    pub fleet: bool,
    /// The last run that this node knows of, since it started.
    pub last: Option<Run>,
    /// When it is next due, in milliseconds since 1970.
    pub next: Option<u64>,
}

/// One run of a [`Schedule`].
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Run {
    /// When it was due, in milliseconds since 1970.
    pub time: u64,
    /// How many milliseconds it took. `None` while it runs, or if another node ran it.
    pub took_ms: Option<u64>,
    /// Why it failed, or could not begin.
    pub error: Option<String>,
    /// The other node that ran it.
    pub node: Option<String>,
}

/// As the plugin describes it.
#[derive(Clone, Deserialize)]
pub(crate) struct Declared {
    pub name: String,
    pub kind: String,
    pub when: String,
    pub zone: String,
    pub fleet: bool,
}

#[derive(Clone)]
pub(crate) struct Timetable {
    pub name: String,
    /// Its name in the metrics.
    pub label: String,
    /// As [`Schedule::when`].
    pub when: String,
    pub is_fleet: bool,
    times: Times,
}

#[derive(Clone)]
enum Times {
    /// At each multiple of this, so that all nodes and versions agree on them.
    Every(u64),
    Cron(Box<Cron>, TimeZone),
}

impl Timetable {
    /// Sorted by name.
    pub fn parse_all(declared: &[Declared]) -> Result<Vec<Self>, LoadError> {
        let mut all: Vec<Self> = Vec::new();
        for one in declared {
            let refuse = |why| LoadError::permanent(format!("the schedule of {}: {why}", one.name));
            if all.iter().any(|other| other.name == one.name) {
                return Err(refuse(
                    "there are two of that name: keep one, or rename its function".into(),
                ));
            }
            all.push(Self::parse(one).map_err(refuse)?);
        }
        all.sort_by(|one, other| one.name.cmp(&other.name));
        Ok(all)
    }

    fn parse(declared: &Declared) -> Result<Self, String> {
        let Declared {
            name,
            kind,
            when,
            zone,
            fleet,
        } = declared;
        let times = match kind.as_str() {
            "every" => period(when, if *fleet { MIN_FLEET_PERIOD } else { MIN_PERIOD })?,
            "cron" => pattern(when, zone)?,
            _ => return Err(format!("{kind:?} is for a newer replug: upgrade it")),
        };
        let timetable = Self {
            name: name.clone(),
            label: format!("@{name}"),
            when: format!("{kind} {when} {zone}").trim_end().to_owned(),
            is_fleet: *fleet,
            times,
        };
        // A date that has passed is no mistake: the same source was right yesterday.
        match timetable.next_after(0) {
            Some(_) => Ok(timetable),
            None => Err(format!("{when:?} never comes: check its day and month")),
        }
    }

    pub fn next_after(&self, time: u64) -> Option<u64> {
        match &self.times {
            Times::Every(period) => Some((time / period + 1) * period),
            Times::Cron(pattern, zone) => {
                let second = Timestamp::from_second((time / 1000).try_into().ok()?).ok()?;
                let next =
                    pattern.find_next_occurrence(&second.to_zoned_datetime(zone.clone()), false);
                next.ok()?.timestamp().as_millisecond().try_into().ok()
            }
        }
    }
}

fn period(text: &str, min: Duration) -> Result<Times, String> {
    // In lower case, or `5M` would be five months.
    match humantime::parse_duration(&text.trim().to_lowercase()) {
        Ok(period) if (min..=MAX_PERIOD).contains(&period) => {
            Ok(Times::Every(period.as_millis() as u64))
        }
        _ => Err(format!(
            "{text:?} is not a period: write one such as 30s, 5m or 1h, from {MIN_PERIOD:?}, or with `fleet` {MIN_FLEET_PERIOD:?}, to a year"
        )),
    }
}

fn pattern(text: &str, zone: &str) -> Result<Times, String> {
    // As in the usual cron, `30 2,14 * * *` then still runs twice on the day that the clocks change.
    let parser = CronParser::builder()
        .fixed_time_rule(FixedTimeRule::NoWildcard)
        .build();
    let pattern = parser.parse(text).map_err(|error| {
        format!("{text:?} is not a cron pattern ({error}): write one such as `0 3 * * *`")
    })?;
    let zone = match zone {
        "" => TimeZone::UTC,
        name => TimeZone::get(name).map_err(|_| {
            format!("{name:?} is no time zone that this machine knows: write one such as Europe/Berlin, or install tzdata")
        })?,
    };
    Ok(Times::Cron(Box::new(pattern), zone))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The next three times, in UTC.
    fn times(kind: &str, when: &str, zone: &str, after: &str) -> Vec<String> {
        let [kind, when, zone] = [kind, when, zone].map(String::from);
        let declared = Declared {
            name: "job".into(),
            kind,
            when,
            zone,
            fleet: false,
        };
        let timetable = Timetable::parse(&declared).unwrap();
        let start = after.parse::<Timestamp>().unwrap().as_millisecond() as u64;
        let all = std::iter::successors(Some(start), |time| timetable.next_after(*time));
        let show = |time| {
            Timestamp::from_millisecond(time as i64)
                .unwrap()
                .to_string()[5..16]
                .to_owned()
        };
        all.skip(1).take(3).map(show).collect()
    }

    #[test]
    fn a_daily_run_comes_once_on_the_days_that_the_clocks_change() {
        let berlin = |after| times("cron", "30 2 * * *", "Europe/Berlin", after);
        assert_eq!(
            berlin("2026-03-28T00:00Z"),
            ["03-28T01:30", "03-29T01:00", "03-30T00:30"]
        );
        assert_eq!(
            berlin("2026-10-24T00:00Z"),
            ["10-24T00:30", "10-25T00:30", "10-26T01:30"]
        );
    }

    #[test]
    fn times_are_in_utc_and_a_period_starts_on_its_multiples() {
        let after = "2026-12-19T03:00:00.5Z";
        assert_eq!(
            times("cron", "0 3 * * MON-FRI", "", after),
            ["12-21T03:00", "12-22T03:00", "12-23T03:00"]
        );
        assert_eq!(
            times("every", "20M", "", after),
            ["12-19T03:20", "12-19T03:40", "12-19T04:00"]
        );
    }
}
