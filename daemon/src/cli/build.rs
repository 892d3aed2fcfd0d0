//! `replug build`: makes a library that loads without cargo.

use super::local_builder::{self, BuildOptions, LocalBuilder};
use super::output::{self, note};
use crate::config::options::ProfileName;
use anyhow::{Result, anyhow, bail};
use replug_core::Directory;
use replug_watcher::paths;
use std::path::PathBuf;

#[derive(clap::Args)]
pub struct Build {
    /// A plugin's file or crate
    path: PathBuf,
    /// The library to write [default: NAME.so]
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,
    /// How to build
    #[arg(
        long,
        env = "REPLUG_PROFILE",
        ignore_case = true,
        default_value = "release"
    )]
    profile: ProfileName,
    #[command(flatten)]
    build: BuildOptions,
}

impl Build {
    pub async fn run(self) -> Result<()> {
        if !Directory::is_one_plugin(&self.path) {
            bail!(
                "{} is a directory: name one plugin's file or crate",
                self.path.display()
            );
        }
        let builder = LocalBuilder::new(&self.build, self.profile.into())?;
        let (name, found) = local_builder::read(&self.path, &builder.limits)?.remove(0);
        let built = builder
            .check(&name, &found.map_err(|reason| anyhow!(reason))?)
            .await;
        let artifact = built.map_err(|_| anyhow!("{name} does not build"))?;
        let path = self.output.unwrap_or_else(|| paths::library(&name).into());
        output::replace_file(&path, artifact.bytes())?;
        let file = path.file_name().unwrap_or_default().to_string_lossy();
        if file.strip_suffix(".so") == Some(&name) && paths::stem(&file) != &*name {
            note!(
                "warning: {file} would serve as {}: name it {}",
                paths::stem(&file),
                paths::library(&name)
            );
        }
        output::line(path.to_string_lossy())
    }
}
