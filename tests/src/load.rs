//! Callers that keep a plugin busy while a test disturbs it.

use crate::Http;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

/// They stop by themselves after this, whatever becomes of the test.
const LONGEST: Duration = Duration::from_secs(3600);

pub struct Callers {
    stop: Arc<AtomicBool>,
    calls: Arc<AtomicU64>,
    threads: Vec<JoinHandle<()>>,
}

impl Callers {
    /// Each calls `get` without pause. Every call must succeed, and no answer may be less than
    /// one that any caller had received before the call began.
    pub fn start(http: &Http, plugin: &str, count: usize) -> Self {
        let path = format!("/v1/plugins/{plugin}/commands/get");
        Self::requesting(http, "POST", &path, count)
    }

    /// The same with any request whose answer is a number.
    pub fn requesting(http: &Http, method: &'static str, path: &str, count: usize) -> Self {
        let (stop, calls) = (Arc::<AtomicBool>::default(), Arc::<AtomicU64>::default());
        let newest = Arc::<AtomicU64>::default();
        let caller = |_| {
            let (http, path) = (http.clone(), path.to_owned());
            let (stop, calls, newest) = (stop.clone(), calls.clone(), newest.clone());
            std::thread::spawn(move || {
                let started = Instant::now();
                while !stop.load(Ordering::SeqCst) && started.elapsed() < LONGEST {
                    let floor = newest.load(Ordering::SeqCst);
                    let answer = http.send(method, &path, b"").ok().as_u64().unwrap();
                    assert!(answer >= floor, "saw {answer} after {floor}");
                    newest.fetch_max(answer, Ordering::SeqCst);
                    calls.fetch_add(1, Ordering::SeqCst);
                }
            })
        };
        let threads = (0..count).map(caller).collect();
        let callers = Self {
            stop,
            calls,
            threads,
        };
        callers.await_calls();
        callers
    }

    /// Waits until more calls have been answered.
    pub fn await_calls(&self) {
        let before = self.calls.load(Ordering::SeqCst);
        crate::wait_until("calls", || {
            assert!(
                !self.threads.iter().any(JoinHandle::is_finished),
                "a call failed"
            );
            self.calls.load(Ordering::SeqCst) > before
        });
    }

    /// How many calls were made. None failed.
    #[track_caller]
    pub fn finish(mut self) -> u64 {
        self.stop.store(true, Ordering::SeqCst);
        for thread in self.threads.drain(..) {
            assert!(thread.join().is_ok(), "a call failed");
        }
        self.calls.load(Ordering::SeqCst)
    }
}

impl Drop for Callers {
    fn drop(&mut self) {
        self.stop.store(true, Ordering::SeqCst);
    }
}
