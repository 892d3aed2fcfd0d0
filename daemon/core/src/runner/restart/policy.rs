//! How long to wait before replacing a process.

use std::time::Duration;

/// What became of the last process.
#[derive(Clone, Copy)]
pub(super) enum Run {
    FailedToStart,
    Started {
        lifetime: Duration,
        was_called: bool,
    },
}

/// Callers wait while there is no process, so only one that cannot start earns a back-off. One that
/// a call has crashed says nothing against the next call, which may be somebody else's.
#[derive(Default)]
pub(super) struct RestartPolicy {
    next_delay: Duration,
}

impl RestartPolicy {
    /// Also the least time between two starts, so that no crash loop takes a whole core.
    const FIRST_DELAY: Duration = Duration::from_millis(50);
    const MAX_DELAY: Duration = Duration::from_secs(10);
    /// A process that dies by itself sooner than this has not really started.
    const STABLE: Duration = Duration::from_secs(1);

    pub fn delay_after(&mut self, run: Run) -> Duration {
        match run {
            Run::Started {
                lifetime,
                was_called,
            } if was_called || lifetime > Self::STABLE => {
                self.next_delay = Self::FIRST_DELAY;
                Self::FIRST_DELAY.saturating_sub(lifetime)
            }
            _ => {
                let next = (self.next_delay * 2).clamp(Self::FIRST_DELAY, Self::MAX_DELAY);
                std::mem::replace(&mut self.next_delay, next)
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_process_that_cannot_start_is_backed_off() {
        let mut policy = RestartPolicy::default();
        let mut delay = |run| policy.delay_after(run).as_millis();
        let lived = |millis, was_called| Run::Started {
            lifetime: Duration::from_millis(millis),
            was_called,
        };
        assert_eq!(
            [Run::FailedToStart; 11].map(&mut delay),
            [0, 50, 100, 200, 400, 800, 1600, 3200, 6400, 10_000, 10_000]
        );
        assert_eq!([lived(10, true); 3].map(&mut delay), [40; 3]);
        assert_eq!([lived(10, false); 3].map(&mut delay), [50, 100, 200]);
        assert_eq!(delay(lived(2000, false)), 0);
    }
}
