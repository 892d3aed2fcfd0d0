//! Shell completions and man pages, made from the command line's own definition.

use super::output::{self, StdoutError};
use anyhow::{Context, Result};
use std::path::PathBuf;

#[derive(clap::Args)]
pub struct Completions {
    /// The shell
    shell: clap_complete::Shell,
}

impl Completions {
    pub fn run(self, mut command: clap::Command) -> Result<()> {
        let mut script = Vec::new();
        clap_complete::generate(self.shell, &mut command, "replug", &mut script);
        output::bytes(&script)
    }
}

#[derive(clap::Args)]
pub struct Man {
    /// Write a page for every command into this directory instead
    #[arg(short, long, value_name = "DIR")]
    output: Option<PathBuf>,
}

impl Man {
    pub fn run(self, command: clap::Command) -> Result<()> {
        let Some(folder) = self.output else {
            return Ok(clap_mangen::Man::new(command)
                .render(&mut std::io::stdout())
                .map_err(StdoutError)?);
        };
        let written = std::fs::create_dir_all(&folder)
            .and_then(|()| clap_mangen::generate_to(command, &folder));
        written.with_context(|| format!("cannot write into {}", folder.display()))
    }
}
