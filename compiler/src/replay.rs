//! Replays cargo's last rustc command, to skip cargo when only the plugin's own code has changed.
//!
//! Cargo spends a fifth of a rebuild finding out that nothing else has changed, which the snapshot
//! already shows. On anything unexpected, the build falls back to cargo.

use crate::cargo::{Cargo, Compiled};
use crate::error::BuildError;
use crate::messages::RustcMessages;
use crate::{job_tokens, process};
use std::path::{Path, PathBuf};

/// A command line, as cargo prints it with `-vv`.
#[derive(Debug, PartialEq, serde::Serialize, serde::Deserialize)]
pub(crate) struct Invocation {
    environment: Vec<(String, String)>,
    program: String,
    arguments: Vec<String>,
}

impl Invocation {
    /// Reads `Running `NAME=VALUE… PROGRAM ARGUMENT…``, if it is the plugin's own compilation.
    pub fn parse(line: &str) -> Option<Self> {
        let quoted = line.trim().strip_prefix("Running `")?.strip_suffix('`')?;
        // Only the plugin's own command has the linker's `--wrap` flags.
        if !quoted.contains(",--wrap=") {
            return None;
        }
        let mut words = shlex::split(quoted)?.into_iter();
        let mut environment = Vec::new();
        loop {
            let word = words.next()?;
            match word.split_once('=').filter(|(name, _)| !name.contains('/')) {
                Some((name, value)) => environment.push((name.to_owned(), value.to_owned())),
                None => {
                    return Some(Self {
                        environment,
                        program: word,
                        arguments: words.collect(),
                    });
                }
            }
        }
    }

    /// Runs the command. `None` means fall back to cargo: it produced neither a library nor errors
    /// that are clearly in the plugin's source.
    pub async fn run(&self, cargo: &Cargo<'_>) -> Option<Result<Compiled, BuildError>> {
        #[derive(serde::Deserialize)]
        struct Emitted {
            artifact: PathBuf,
            emit: String,
        }
        let (layout, root) = (cargo.layout, Path::new(&cargo.layout.path_map.cargo_root));
        let mut command = cargo.base_command(&self.program);
        command
            .args(&self.arguments)
            .envs(self.environment.iter().cloned())
            .current_dir(root);
        let (mut messages, mut library) = (RustcMessages::default(), None);
        let on_stderr = |line: &str| {
            if let Ok(diagnostic) = serde_json::from_str(line) {
                messages.add(diagnostic, layout);
            } else if let Ok(Emitted { artifact, emit }) = serde_json::from_str(line)
                && emit == "link"
            {
                library = Some(root.join(artifact));
            }
        };
        let stdin = job_tokens::share_with_rustc(cargo.jobserver, &mut command);
        let status = process::run(command, stdin, |_| {}, on_stderr).await.ok()?;
        let outcome = if status.success() {
            Ok(())
        } else {
            Err(BuildError::new(""))
        };
        match messages.finish(outcome) {
            Ok(warnings) => Some(Ok(Compiled {
                library: Some(library?),
                warnings,
                invocation: None,
            })),
            Err(error)
                if error.diagnostics.is_empty()
                    || error.suggests_damage(cargo.workspace.root()) =>
            {
                None
            }
            // It was killed, so its errors may only follow from whatever killed it.
            Err(_) if status.code().is_none() => None,
            Err(error) => Some(Err(error)),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_plugins_own_whole_command_is_taken() {
        let line =
            "     Running `A='x y' B='' C='it'\\''s' /a=b/rustc --cfg 'f=\"g\"' -Wl,--wrap=h`\n";
        let Invocation {
            environment,
            program,
            arguments,
        } = Invocation::parse(line).unwrap();
        assert_eq!(
            environment,
            [("A", "x y"), ("B", ""), ("C", "it's")].map(|(n, v)| (n.into(), v.into()))
        );
        assert_eq!(
            (&*program, arguments),
            (
                "/a=b/rustc",
                ["--cfg", "f=\"g\"", "-Wl,--wrap=h"]
                    .map(String::from)
                    .into()
            )
        );
        assert_eq!(
            Invocation::parse("     Running `A=1 rustc --crate-name dependency`"),
            None
        );
        assert_eq!(
            Invocation::parse("     Running `A='the first line of two"),
            None
        );
    }
}
