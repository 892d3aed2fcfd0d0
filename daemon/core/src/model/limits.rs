//! The limits on sources, builds and calls.

use super::error::{CallError, ErrorCode};
use super::time::FOREVER;
use replug_watcher::SourceLimits;
use std::time::Duration;

/// Every limit. Start from `Limits::default()` and change what you need.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Limits {
    /// Bytes in one plugin's source: 16 MiB.
    pub max_source_size: u64,
    /// Files in one plugin's source: 5,000.
    pub max_source_files: usize,
    /// Plugins: 1,000.
    pub max_plugins: usize,
    /// Bytes in a call's arguments, or in its result: 16 MiB.
    pub max_payload_size: usize,
    /// Nesting in a call's arguments: 128.
    pub max_json_depth: usize,
    /// A call, with all its waiting: 30 seconds. A blocking in-process call runs on the caller's thread, and so has none.
    pub call_timeout: Duration,
    /// `#[init]`, `#[health]` or `#[shutdown]`: 10 seconds.
    pub hook_timeout: Duration,
    /// The time from one run of `#[health]` to the next: 10 seconds.
    pub health_interval: Duration,
    /// How long after an update the previous version takes over again if the new one keeps
    /// crashing, cannot restart or fails its `#[health]`: 30 seconds. Zero turns that off.
    pub probation: Duration,
    /// A build: 15 minutes.
    pub build_timeout: Duration,
    /// How long a replaced version keeps its open streams and sockets: 5 minutes.
    pub stream_grace: Duration,
    /// Asynchronous and HTTP calls that run at once in one plugin: 64. A router's requests and `async`
    /// commands hold no thread, and count only if this is changed.
    pub max_running_calls: usize,
    /// Makes them count although `max_running_calls` is the default, as an operator has written that.
    #[doc(hidden)]
    pub is_max_running_calls_given: bool,
    /// Calls that wait for one plugin: 1,024.
    pub max_waiting_calls: usize,
    /// Events that wait for one subscriber: 65,536.
    pub max_waiting_events: usize,
    /// Calls from plugins within one another: 16.
    pub max_call_depth: usize,
    /// Retired versions of one in-process plugin that cannot be unloaded: 64.
    pub max_lingering: usize,
    /// Bytes in the cache directory: 10 GiB.
    pub max_cache_size: u64,
}

impl Default for Limits {
    fn default() -> Self {
        let source = SourceLimits::default();
        Self {
            max_source_size: source.size,
            max_source_files: source.files,
            max_plugins: 1000,
            max_payload_size: 16 << 20,
            max_json_depth: 128,
            call_timeout: Duration::from_secs(30),
            hook_timeout: Duration::from_secs(10),
            health_interval: Duration::from_secs(10),
            probation: Duration::from_secs(30),
            build_timeout: Duration::from_secs(15 * 60),
            stream_grace: Duration::from_secs(5 * 60),
            max_running_calls: 64,
            is_max_running_calls_given: false,
            max_waiting_calls: 1024,
            max_waiting_events: 65_536,
            max_call_depth: 16,
            max_lingering: 64,
            max_cache_size: 10 << 30,
        }
    }
}

/// The most that one request may take. A runner enforces these where it can stop the plugin.
#[derive(Clone, Copy)]
pub(crate) struct Bounds {
    pub timeout: Duration,
    /// Of its answer.
    pub max_size: usize,
}

impl Limits {
    /// Refuses a request of this many bytes if it is too large, so that it need not be read first.
    #[inline]
    pub fn check_request_size(&self, bytes: u64) -> Result<(), CallError> {
        check_size(bytes, self.max_payload_size)
    }

    /// Whether `max_running_calls` applies to tasks.
    pub(crate) fn counts_tasks(&self) -> bool {
        self.is_max_running_calls_given
            || self.max_running_calls != Self::default().max_running_calls
    }

    /// With times that are safe to compute with, even where `Duration::MAX` was given.
    pub(crate) fn finite(self) -> Self {
        Self {
            call_timeout: self.call_timeout.min(FOREVER),
            hook_timeout: self.hook_timeout.min(FOREVER),
            probation: self.probation.min(FOREVER),
            health_interval: self.health_interval.min(FOREVER),
            build_timeout: self.build_timeout.min(FOREVER),
            stream_grace: self.stream_grace.min(FOREVER),
            ..self
        }
    }

    pub(crate) fn source(&self) -> SourceLimits {
        SourceLimits {
            size: self.max_source_size,
            files: self.max_source_files,
        }
    }

    /// What a plugin says of itself is not a caller's payload, and may be larger than one.
    pub(crate) fn hook_bounds(&self) -> Bounds {
        Bounds {
            timeout: self.hook_timeout,
            max_size: 1 << 30,
        }
    }

    /// Refuses JSON that is too large, or deep enough to overflow a decoder's stack.
    #[inline]
    pub(crate) fn check_payload(&self, json: &[u8]) -> Result<(), CallError> {
        self.check_json(json, self.max_payload_size)
    }

    /// The same, for a plugin that takes `max_size` bytes.
    #[inline]
    pub(crate) fn check_json(&self, json: &[u8], max_size: usize) -> Result<(), CallError> {
        check_size(json.len() as u64, max_size)?;
        let max = self.max_json_depth;
        if json.len() > max && depth(json) > max {
            let message =
                format!("the JSON is over {max} deep: flatten it, or raise max-json-depth");
            return Err(CallError::new(ErrorCode::BadArguments, message));
        }
        Ok(())
    }
}

#[inline]
pub(crate) fn check_size(bytes: u64, max: usize) -> Result<(), CallError> {
    if bytes > max as u64 {
        return Err(CallError::request_too_large(max));
    }
    Ok(())
}

fn depth(json: &[u8]) -> usize {
    let (mut depth, mut deepest, mut in_string) = (0_usize, 0, false);
    let mut bytes = json.iter();
    while let Some(byte) = bytes.next() {
        match (byte, in_string) {
            (b'"', _) => in_string = !in_string,
            (b'\\', true) => drop(bytes.next()),
            (b'[' | b'{', false) => {
                depth += 1;
                deepest = deepest.max(depth);
            }
            (b']' | b'}', false) => depth = depth.saturating_sub(1),
            _ => {}
        }
    }
    deepest
}

#[cfg(test)]
mod tests {
    #[test]
    fn brackets_in_strings_add_no_depth() {
        assert_eq!(super::depth(br#"[{"a\"[[":"\\"},[[1]],"[[[["]"#), 3);
    }
}
