//! `replug check`: compiles plugins without a daemon.

use super::local_builder::{BuildOptions, LocalBuilder, read};
use super::output;
use crate::config::options::ProfileName;
use anyhow::{Result, bail};
use replug_core::tools::LoadError;
use serde_json::json;
use std::path::PathBuf;

#[derive(clap::Args)]
pub struct Check {
    /// A plugin's file or crate, or a directory of plugins
    #[arg(value_name = "PATH", default_value = "plugins")]
    paths: Vec<PathBuf>,
    /// Print JSON
    #[arg(long)]
    json: bool,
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

impl Check {
    pub async fn run(self) -> Result<()> {
        let builder = LocalBuilder::new(&self.build, self.profile.into())?;
        let mut reports = Vec::new();
        let mut failed = 0;
        for path in &self.paths {
            for (name, found) in read(path, &builder.limits)? {
                let checked = match &found {
                    Ok(snapshot) => builder.check(&name, snapshot).await.map(drop),
                    Err(reason) => Err(builder.refuse(LoadError::permanent(reason))),
                };
                if !self.json {
                    let outcome = if checked.is_ok() { "ok" } else { "failed" };
                    output::line(format!("{name}: {outcome}"))?;
                }
                let failure = checked.err();
                if failure.is_some() {
                    failed += 1;
                }
                reports.push(json!({
                    "name": name,
                    "ok": failure.is_none(),
                    "digest": found.ok().map(|snapshot| snapshot.digest()),
                    "error": failure.as_ref().map(|failure| &failure.message),
                    "diagnostics": failure.as_ref().map_or(&[][..], |failure| &failure.diagnostics),
                }));
            }
        }
        if self.json {
            output::json(&json!({ "plugins": reports }))?;
        }
        if failed > 0 {
            bail!("{failed} of {} plugins failed", reports.len());
        }
        Ok(())
    }
}
