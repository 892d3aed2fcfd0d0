//! `replug generate`: writes a plugin that exposes a crate's functions.

use super::{new, output};
use anyhow::Result;
use std::path::PathBuf;

#[derive(clap::Args)]
pub struct Generate {
    /// Its name, or a path that ends in one; a bare name goes into ./plugins if that exists
    #[arg(value_name = "NAME")]
    path: PathBuf,
    /// A crate to depend on, such as regex@1, or with a feature, uuid@1+v4
    #[arg(long = "dep", value_name = "NAME@VERSION")]
    dependencies: Vec<String>,
    /// A command, such as 'fn escape(text: &str) -> String = regex::escape'
    #[arg(long = "link", value_name = "SIGNATURE = FUNCTION", required = true)]
    links: Vec<String>,
}

impl Generate {
    pub fn run(self) -> Result<()> {
        let source = replug_core::generate(&self.dependencies, &self.links)?;
        let (folder, name) = new::prepare_destination(&self.path)?;
        output::line(new::write_file(&folder, &name, &source)?.to_string_lossy())
    }
}
