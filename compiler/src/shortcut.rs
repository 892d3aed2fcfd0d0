//! Runs the rustc command that cargo ran last time, when cargo could only run it again.
//!
//! Cargo takes a fifth of a rebuild to find out that nothing but the plugin's own code has changed.
//! The snapshot already says so. Anything unexpected here is left to cargo.

use crate::cargo::{Cargo, Compiled};
use crate::messages::Messages;
use crate::{BuildError, process};
use std::path::{Path, PathBuf};

/// A command line, as cargo prints it with `-vv`.
#[derive(Debug, PartialEq)]
pub(crate) struct Invocation {
    environment: Vec<(String, String)>,
    program: String,
    arguments: Vec<String>,
}

impl Invocation {
    /// Reads `Running `NAME=VALUE… PROGRAM ARGUMENT…``, if it is the plugin's own compilation.
    pub fn parse(line: &str) -> Option<Self> {
        let quoted = line.trim().strip_prefix("Running `")?.strip_suffix('`')?;
        let mut words = shlex::split(quoted)
            .filter(|_| quoted.contains(",--wrap="))?
            .into_iter();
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

    /// `None` unless it gave a library, or errors that are plainly in the plugin's source.
    pub async fn run(&self, cargo: &Cargo<'_>) -> Option<Result<Compiled, BuildError>> {
        #[derive(serde::Deserialize)]
        struct Emitted {
            artifact: PathBuf,
            emit: String,
        }
        let (layout, root) = (cargo.layout, Path::new(&cargo.layout.places.cargo_root));
        let mut command = cargo.environment(&self.program);
        command
            .args(&self.arguments)
            .envs(self.environment.iter().cloned())
            .current_dir(root);
        let (mut messages, mut library) = (Messages::default(), None);
        let said = |line: &str| match (
            serde_json::from_str(line),
            serde_json::from_str::<Emitted>(line),
        ) {
            (Ok(diagnostic), _) => messages.add(diagnostic, layout),
            (_, Ok(Emitted { artifact, emit })) if emit == "link" => {
                library = Some(root.join(artifact))
            }
            _ => {}
        };
        let status = process::run(command, |_| {}, said).await.ok()?;
        match messages.conclude(if status.success() {
            Ok(())
        } else {
            Err(BuildError::new(""))
        }) {
            Ok(warnings) => Some(Ok(Compiled {
                library: library?,
                warnings,
                invocation: None,
            })),
            Err(error) => (!error.diagnostics.is_empty() && !error.suggests_damage(cargo.root))
                .then_some(Err(error)),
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
