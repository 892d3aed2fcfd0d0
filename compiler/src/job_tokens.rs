//! Gives rustc the jobserver without forking this process.
//!
//! To let a child inherit the jobserver's pipe, the `jobserver` crate runs code between fork and
//! exec, which rules out `posix_spawn`. A fork takes time in proportion to the memory in use, and
//! that is much of a quick edit's build when hundreds of plugins are loaded. So rustc gets the pipe
//! as its stdin, which it does not read, and is told to open that by name.
//!
//! Cargo cannot be treated so: it would pass the name on to children that have another stdin.

use jobserver::Client;
use std::fs::File;
use std::process::{Command, Stdio};

const VARIABLE: &str = "CARGO_MAKEFLAGS";

/// Points `rustc` at the jobserver, and returns the stdin that it must be run with.
pub(crate) fn share_with_rustc(jobserver: &Client, rustc: &mut Command) -> Stdio {
    match reopen(jobserver) {
        Some(pipe) => {
            rustc.env(VARIABLE, "-j --jobserver-auth=fifo:/proc/self/fd/0");
            pipe.into()
        }
        None => {
            jobserver.configure(rustc);
            Stdio::null()
        }
    }
}

/// The crate tells its descriptors only through make's variable: `--jobserver-auth=READ,WRITE`.
fn reopen(jobserver: &Client) -> Option<File> {
    let mut never_run = Command::new("");
    jobserver.configure(&mut never_run);
    let (_, flags) = never_run.get_envs().find(|(name, _)| *name == VARIABLE)?;
    let (_, descriptors) = flags?.to_str()?.split_once("--jobserver-auth=")?;
    let (read_end, _) = descriptors.split_once(',')?;
    // Opened for writing too, so that this does not wait for a writer.
    File::options()
        .read(true)
        .write(true)
        .open(format!("/proc/self/fd/{read_end}"))
        .ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_child_takes_tokens_from_the_same_pipe_by_name() {
        let jobserver = Client::new(2).unwrap();
        let mut child = Command::new("sh");
        child.args(["-c", r#"head -c 1 "${CARGO_MAKEFLAGS##*fifo:}""#]);
        let stdin = share_with_rustc(&jobserver, &mut child);
        assert_eq!(child.stdin(stdin).output().unwrap().stdout.len(), 1);
        assert_eq!(jobserver.available().unwrap(), 1);
    }
}
