//! Recognises a build that failed because the machine ran out of something.
//!
//! Cargo, rustc, linkers and build scripts report that only as text, each in its own words, and
//! rustc may go on to blame the source for what it could not read.

use std::path::Path;

/// What ran out.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Shortage {
    Descriptors,
    Disk,
    Memory,
    Processes,
}

/// The C library's words for an error, which most tools pass on.
const SYSTEM_PHRASES: [(&str, Shortage); 6] = [
    ("Too many open files", Shortage::Descriptors),
    ("No space left on device", Shortage::Disk),
    ("Disk quota exceeded", Shortage::Disk),
    ("File too large", Shortage::Disk),
    ("Cannot allocate memory", Shortage::Memory),
    ("Resource temporarily unavailable", Shortage::Processes),
];

/// What tools say instead, in lower case.
const TOOL_PHRASES: [(&str, Shortage); 17] = [
    // The dynamic loader has no words for EMFILE.
    ("shared object file: error 24", Shortage::Descriptors),
    // A linker that writes through a mapping gets SIGBUS on a full disk.
    ("sigbus", Shortage::Disk),
    ("signal 7 [bus error]", Shortage::Disk),
    // SIGXFSZ, for which cargo has no name.
    ("(signal: 25", Shortage::Disk),
    ("file size limit exceeded", Shortage::Disk),
    // Cargo's index of its downloads is in SQLite.
    ("database or disk is full", Shortage::Disk),
    ("memory allocation of ", Shortage::Memory),
    ("out of memory", Shortage::Memory),
    ("memory exhausted", Shortage::Memory),
    ("std::bad_alloc", Shortage::Memory),
    ("failed to map segment from shared object", Shortage::Memory),
    // rustc could not map a file of the standard library.
    ("only metadata stub found for", Shortage::Memory),
    // The kernel's out-of-memory killer, as cargo, gcc and clang report it.
    ("sigkill", Shortage::Memory),
    ("signal 9 [killed]", Shortage::Memory),
    ("killed signal terminated program", Shortage::Memory),
    ("unable to execute command: killed", Shortage::Memory),
    ("cannot fork", Shortage::Processes),
];

impl Shortage {
    /// The shortage that a failed build's output shows, given without colours.
    pub fn in_output(output: &str) -> Option<Self> {
        let lines = Vec::from_iter(output.lines());
        for (index, line) in lines.iter().enumerate() {
            let is_about_source = lines.get(index + 1).is_some_and(|next| is_location(next));
            let found = if is_quoted_source(line) {
                None
            } else if is_about_source {
                // It may be a `compile_error!`, which can say anything.
                let is_from_system = line.contains("(os error ") || line.contains("Os { code: ");
                find(&SYSTEM_PHRASES, line).filter(|_| is_from_system)
            } else {
                find(&SYSTEM_PHRASES, line).or_else(|| find(&TOOL_PHRASES, &line.to_lowercase()))
            };
            if found.is_some() {
                return found;
            }
        }
        None
    }

    /// The cause and its remedy.
    pub fn advice(self) -> &'static str {
        match self {
            Self::Descriptors => {
                "the build ran out of file descriptors: raise the limit (ulimit -n, or LimitNOFILE)"
            }
            Self::Disk => {
                "the build seems to have run out of disk space: free some in the cache directory \
                 and the temporary one, or choose another with --cache-dir"
            }
            Self::Memory => {
                "the build seems to have run out of memory: allow it more, or lower CARGO_BUILD_JOBS"
            }
            Self::Processes => {
                "the build could not start a process or a thread: raise the limit (ulimit -u, or \
                 TasksMax), allow it more memory, or lower CARGO_BUILD_JOBS"
            }
        }
    }
}

/// Whether the disk that holds `folder` has too little room left for any build.
pub(crate) fn is_disk_full(folder: &Path) -> bool {
    const MIN_FREE_BYTES: u64 = 1 << 20;
    rustix::fs::statvfs(folder).is_ok_and(|disk| {
        // A file system that does not count blocks or inodes gives a total of zero.
        let lacks_blocks = disk.f_bavail.saturating_mul(disk.f_frsize) < MIN_FREE_BYTES;
        (disk.f_blocks > 0 && lacks_blocks) || (disk.f_files > 0 && disk.f_favail == 0)
    })
}

fn find(phrases: &[(&str, Shortage)], line: &str) -> Option<Shortage> {
    let found = phrases.iter().find(|(phrase, _)| line.contains(phrase));
    found.map(|(_, shortage)| *shortage)
}

fn is_location(line: &str) -> bool {
    line.trim_start().starts_with("--> ")
}

/// Whether rustc shows this line in its gutter, as source or as a suggested change to it.
fn is_quoted_source(line: &str) -> bool {
    let line = line.trim_start();
    let after_number = line.trim_start_matches(|c: char| c.is_ascii_digit());
    line.starts_with('|')
        || is_location(line)
        || (after_number != line && after_number.trim_start().starts_with(['|', '+', '-', '~']))
}

#[cfg(test)]
mod tests {
    use super::Shortage::{self, *};

    #[test]
    fn what_the_tools_say_is_a_shortage_and_what_the_source_says_is_none() {
        for (output, expected) in [
            (
                "error: couldn't read `a.rs`: Too many open files (os error 24)\n --> l.rs:1:1",
                Some(Descriptors),
            ),
            (
                "error: could not exec the linker `cc`\n  |\n  = note: Too many open files",
                Some(Descriptors),
            ),
            (
                "error: only metadata stub found for `rlib` dependency `core`\n\n\
                 error: cannot find macro `include_str` in this scope\n --> a.rs:1:18",
                Some(Memory),
            ),
            ("memory allocation of 49152 bytes failed", Some(Memory)),
            (
                "  = note: collect2: fatal error: ld terminated with signal 9 [Killed]",
                Some(Memory),
            ),
            (
                "    what():  Resource temporarily unavailable",
                Some(Processes),
            ),
            ("error: No space left on device\n --> p.rs:2:1", None),
            (
                "error[E0425]: cannot find value `SIGKILL` in this scope\n --> p.rs:2:1",
                None,
            ),
            (
                "error: mismatched types\n --> sigbus.rs:9:1\n  |\n9 | \"out of memory\"",
                None,
            ),
            ("1 + use libc::SIGKILL;", None),
        ] {
            assert_eq!(Shortage::in_output(output), expected, "{output}");
        }
    }
}
