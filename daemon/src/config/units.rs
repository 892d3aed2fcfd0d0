//! Durations and sizes as people write them.

use std::str::FromStr;
use std::time::Duration;

/// A positive duration, such as `500ms`, `30s` or `1.5m`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Time(pub Duration);

impl FromStr for Time {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        // The bound keeps `Instant + Duration` from overflowing.
        const MAX: Duration = Duration::from_secs(365 * 24 * 3600);
        // Lower case throughout, or `5M` would be five months.
        match humantime::parse_duration(&text.trim().to_lowercase()) {
            Ok(time) if !time.is_zero() && time <= MAX => Ok(Self(time)),
            _ => Err(format!(
                "{text:?} is not a time: write one such as 500ms, 30s or 15m, up to a year"
            )),
        }
    }
}

/// A [`Time`], or `0` to turn something off.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct TimeOrZero(Duration);

impl FromStr for TimeOrZero {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        if humantime::parse_duration(&text.trim().to_lowercase()) == Ok(Duration::ZERO) {
            return Ok(Self(Duration::ZERO));
        }
        Ok(Self(text.parse::<Time>()?.0))
    }
}

/// A positive number of bytes, such as `4096`, `16MiB` or `10 GB`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Size(pub u64);

impl FromStr for Size {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match parse_size::parse_size(text.trim()) {
            Ok(bytes @ 1..) => Ok(Self(bytes)),
            _ => Err(format!(
                "{text:?} is not a size: write one such as 4096, 16MiB or 10GiB"
            )),
        }
    }
}

/// A positive whole number.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Count(u32);

impl FromStr for Count {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text.trim().parse() {
            Ok(count @ 1..) => Ok(Self(count)),
            _ => Err(format!(
                "{text:?} is not a count: write a whole number from 1"
            )),
        }
    }
}

/// A share from 0 to 1, written as `0.5%` or as `0.005`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Rate(pub f64);

impl FromStr for Rate {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let rate = match text.trim().strip_suffix('%') {
            Some(percent) => percent
                .trim()
                .parse()
                .ok()
                .map(|percent: f64| percent / 100.0),
            // A bare `1` was more likely meant as 1% than as all.
            None => text.trim().parse().ok().filter(|rate| *rate < 1.0),
        };
        match rate {
            Some(rate @ 0.0..=1.0) => Ok(Self(rate)),
            _ => Err(format!(
                "{text:?} is not a rate: write one such as 0.5%, from 0% to 100%"
            )),
        }
    }
}

impl From<Time> for Duration {
    fn from(time: Time) -> Self {
        time.0
    }
}

impl From<TimeOrZero> for Duration {
    fn from(time: TimeOrZero) -> Self {
        time.0
    }
}

impl From<Size> for u64 {
    fn from(size: Size) -> Self {
        size.0
    }
}

impl From<Size> for usize {
    fn from(size: Size) -> Self {
        size.0.try_into().unwrap_or(Self::MAX)
    }
}

impl From<Count> for usize {
    fn from(count: Count) -> Self {
        count.0 as Self
    }
}
