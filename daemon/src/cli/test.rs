//! `replug test`: runs plugins' unit tests.

use super::local_builder::{self, BuildOptions, LocalBuilder};
use anyhow::{Result, bail};
use replug_core::tools::LoadError;
use replug_core::{Kind, Profile};
use replug_watcher::Purpose;
use std::path::PathBuf;

#[derive(clap::Args)]
pub struct Test {
    /// A plugin's file or crate, or a directory of plugins
    #[arg(value_name = "PATH", default_value = "plugins")]
    paths: Vec<PathBuf>,
    /// For the tests themselves, as with `cargo test`: a filter, --nocapture and so on
    #[arg(last = true, value_name = "ARGUMENT")]
    arguments: Vec<String>,
    #[command(flatten)]
    build: BuildOptions,
}

impl Test {
    pub async fn run(self) -> Result<()> {
        let builder = LocalBuilder::new(&self.build, Profile::Dev)?;
        let (mut tested, mut failed) = (0, Vec::new());
        for path in &self.paths {
            for (name, found) in local_builder::read_for(Purpose::Tests, path, &builder.limits)? {
                let has_passed = match found {
                    Ok(snapshot) if !matches!(snapshot.kind(), Kind::File | Kind::Crate) => {
                        continue;
                    }
                    Ok(snapshot) => builder.test(&name, &snapshot, &self.arguments).await,
                    Err(reason) => {
                        builder.refuse(LoadError::permanent(reason));
                        false
                    }
                };
                tested += 1;
                if !has_passed {
                    failed.push(name);
                }
            }
        }
        if tested == 0 {
            bail!("only Rust source has tests to run: name a NAME.rs or a crate");
        }
        if !failed.is_empty() {
            bail!(
                "{} of {tested} plugins failed: {}",
                failed.len(),
                failed.join(", ")
            );
        }
        Ok(())
    }
}
