//! A `replug` command that runs while the test goes on.

use crate::{Project, Ran, wait_for};
use rustix::process::{Pid, Signal, kill_process};
use std::fs::{self, File};
use std::path::PathBuf;
use std::process::Child;

pub struct Background {
    child: Child,
    stdout: PathBuf,
    stderr: PathBuf,
}

impl Project {
    pub fn in_background(&self, arguments: &[&str]) -> Background {
        let name = fastrand::u64(..);
        let [stdout, stderr] = ["out", "err"].map(|kind| self.path(format!("{name}.{kind}")));
        let child = self
            .command(&self.binary)
            .args(arguments)
            .stdout(File::create(&stdout).unwrap())
            .stderr(File::create(&stderr).unwrap())
            .spawn()
            .unwrap();
        Background {
            child,
            stdout,
            stderr,
        }
    }
}

impl Background {
    /// Its stderr so far.
    pub fn said(&self) -> String {
        fs::read_to_string(&self.stderr).unwrap()
    }

    /// Waits until its stderr holds `part`.
    #[track_caller]
    pub fn await_saying(&self, part: &str) {
        wait_for(|| {
            let said = self.said();
            said.contains(part)
                .then_some(())
                .ok_or(format!("{part:?} in {said}"))
        });
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.child), signal).unwrap();
    }

    #[track_caller]
    pub fn finish(mut self) -> Ran {
        let said = || fs::read_to_string(&self.stderr).unwrap();
        let status = wait_for(|| self.child.try_wait().unwrap().ok_or_else(said));
        Ran {
            code: status.code(),
            stdout: fs::read_to_string(&self.stdout).unwrap(),
            stderr: said(),
        }
    }
}

/// Dropping it sends it SIGKILL.
impl Drop for Background {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
