//! Splits rustc's command for the linker into one for the dependencies and one for the plugin.

use super::Doubt;
use replug_watcher::{Digest, paths};
use std::collections::BTreeSet;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::{fs, io};

/// The archives of the C compiler and the C library that any shared library takes a part of. They
/// have no state.
const RUNTIME_ARCHIVES: [&str; 3] = ["libc_nonshared.a", "libgcc.a", "libclang_rt.builtins"];

/// Which of the two libraries an argument is for.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Part {
    Plugin,
    /// An archive that goes into the shared library whole.
    Shared,
    /// The object in which rustc names the allocator. The standard library does not link without it.
    Allocator,
    /// Flags, the system's libraries, and code that has no state.
    Both,
}

pub(super) struct LinkCommand {
    pub program: String,
    /// Where rustc expects the library.
    pub output: String,
    arguments: Vec<(Part, String)>,
    /// rustc's folder for this one link.
    temporary: String,
}

impl LinkCommand {
    pub fn parse(mut words: Vec<String>, own_crates: &BTreeSet<String>) -> Result<Self, Doubt> {
        let unknown =
            || Doubt::Lasting("rustc's command for the linker is of an unknown form".into());
        let flag = words.iter().position(|word| word == "-o");
        let flag = flag
            .filter(|at| (1..words.len() - 1).contains(at))
            .ok_or_else(unknown)?;
        let output = words
            .drain(flag..flag + 2)
            .next_back()
            .ok_or_else(unknown)?;
        let program = words.remove(0);
        let last = |ending| words.iter().rfind(|word| word.ends_with(ending)).cloned();
        let temporary = paths::folder_of(&last("/symbols.o").ok_or_else(unknown)?).to_owned();
        // It comes after the plugin's own objects. Were this another, the link would fail.
        let allocator = last(".rcgu.o").ok_or_else(unknown)?;
        let part = |word: &str| match crate_of(word) {
            Some("compiler_builtins") => Part::Both,
            Some(name) if own_crates.contains(name) => Part::Plugin,
            Some(_) => Part::Shared,
            None if word == allocator => Part::Allocator,
            None if word.ends_with(".o") => Part::Plugin,
            None if word.starts_with("-Wl,--version-script=") => Part::Plugin,
            None if word.starts_with("-Wl,-Bsymbolic,--wrap=") => Part::Plugin,
            None => Part::Both,
        };
        let arguments = words.into_iter().map(|word| (part(&word), word)).collect();
        Ok(Self {
            program,
            output,
            arguments,
            temporary,
        })
    }

    pub fn shared_archives(&self) -> impl Iterator<Item = &str> {
        let shared = self
            .arguments
            .iter()
            .filter(|(part, _)| *part == Part::Shared);
        shared.map(|(_, path)| path.as_str())
    }

    /// A digest of all that the shared library is made from.
    pub fn shared_inputs(&self) -> io::Result<Digest> {
        let mut facts = vec![self.program.clone()];
        for (part, word) in &self.arguments {
            match part {
                Part::Plugin => {}
                // Its name is new in each build.
                Part::Allocator => facts.push(Digest::of(fs::read(word)?).to_string()),
                Part::Both => facts.push(word.replace(&self.temporary, "")),
                Part::Shared => {
                    let file = fs::metadata(word)?;
                    facts.push(format!(
                        "{word} {} {} {:?}",
                        file.ino(),
                        file.len(),
                        file.modified()?
                    ));
                }
            }
        }
        Ok(Digest::of(facts.join("\0")))
    }

    pub fn for_plugin(&self) -> Vec<String> {
        let own = self
            .arguments
            .iter()
            .filter(|(part, _)| matches!(part, Part::Plugin | Part::Both));
        own.map(|(_, word)| word.clone()).collect()
    }

    /// `exports` is a version script. The linker prints the files that it uses, for [`check_trace`].
    pub fn for_dependencies(&self, exports: &Path) -> Vec<String> {
        let mut arguments = Vec::new();
        for (part, word) in &self.arguments {
            match part {
                Part::Plugin => {}
                Part::Allocator | Part::Both => arguments.push(word.as_str()),
                // The next edit may use any of it.
                Part::Shared => {
                    arguments.extend(["-Wl,--whole-archive", word, "-Wl,--no-whole-archive"])
                }
            }
        }
        // With `defs`, the link fails if a dependency needs anything of the plugin's.
        let exports = format!("--version-script={}", exports.display());
        arguments.extend([
            "-Xlinker",
            &exports,
            "-Wl,-z,defs,-Bsymbolic,--strip-all,--trace,--trace",
        ]);
        arguments.into_iter().map(String::from).collect()
    }
}

/// The crate in an archive, which is named `libCRATE-HASH.rlib`.
fn crate_of(argument: &str) -> Option<&str> {
    let name = paths::file_name(argument)
        .strip_prefix("lib")?
        .strip_suffix(".rlib")?;
    name.split('-').next()
}

/// Refuses dependencies that use a static library of C code that is in no crate's archive. The plugin's
/// command names it too, and a second copy would have variables of its own.
pub(super) fn check_trace(trace: &str) -> Result<(), Doubt> {
    // Linkers write a member as `ARCHIVE(MEMBER)` or as `(ARCHIVE)MEMBER`.
    let mut members = trace
        .lines()
        .filter(|line| line.contains(".a(") || line.contains(".a)"));
    match members.find(|line| !RUNTIME_ARCHIVES.iter().any(|known| line.contains(known))) {
        Some(member) => Err(Doubt::Lasting(format!("a dependency uses {member}"))),
        None => Ok(()),
    }
}
