//! The resource limits that the process inherits.
//!
//! Limits on memory, processes and CPU time are left alone, as operators set those to contain it.

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

/// The usual size of a main thread's stack, which cargo, the linker and executables count on.
pub const STACK: u64 = 8 << 20;
/// Each plugin holds a few descriptors, and the usual soft limit is 1,024.
const DESCRIPTORS: u64 = 1 << 16;

/// Raises the soft limits that would break replug, as far as the hard limits allow.
pub(super) fn raise() {
    raise_to(Resource::Nofile, DESCRIPTORS);
    raise_to(Resource::Stack, STACK);
    raise_to(Resource::Fsize, u64::MAX);
}

fn raise_to(resource: Resource, wanted: u64) {
    let maximum = getrlimit(resource).maximum;
    let allowed = wanted.min(maximum.unwrap_or(u64::MAX));
    if allowed > current(resource) {
        let current = Some(allowed);
        // If that is refused, `warn_if_low` names the limit.
        let _ = setrlimit(resource, Rlimit { current, maximum });
    }
}

fn current(resource: Resource) -> u64 {
    getrlimit(resource).current.unwrap_or(u64::MAX)
}

pub fn max_descriptors() -> usize {
    current(Resource::Nofile).try_into().unwrap_or(usize::MAX)
}

/// A build that hits one of these limits fails with a message that does not name it.
pub fn warn_if_low() {
    let limits = [
        (Resource::Nofile, 256, "open files", "-n", "NOFILE"),
        (Resource::Stack, 1 << 20, "bytes of stack", "-s", "STACK"),
        (Resource::Fsize, 256 << 20, "bytes in a file", "-f", "FSIZE"),
    ];
    for (resource, enough, unit, flag, key) in limits {
        let limit = current(resource);
        if limit < enough {
            tracing::warn!(
                "this process is limited to {limit} {unit}, so plugins may fail to build or load: \
                 raise `ulimit {flag}`, or Limit{key}= in its unit"
            );
        }
    }
}
