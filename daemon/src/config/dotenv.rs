//! Finds and reads the `.env` files of `replug dev`.

use anyhow::{Result, anyhow, bail};
use replug_compiler::process;
use replug_core::tools::Dotenv;
use replug_watcher::text;
use std::collections::BTreeMap;
use std::env;
use std::path::{Path, PathBuf};

const FILE: &str = ".env";

/// The `.env` in `folder`. A folder of that name, such as Python's, is none.
pub fn of(folder: &Path) -> Option<PathBuf> {
    Some(folder.join(FILE)).filter(|path| path.is_file())
}

/// The nearest one in or above `folder`, which is where a program's own library would look.
pub fn nearest(folder: &Path) -> Option<PathBuf> {
    folder.ancestors().find_map(of)
}

/// The variables of the file, if there is one. As is usual, one that is set already keeps its value.
pub fn read(path: Option<&Path>) -> Result<Dotenv> {
    let mut variables = BTreeMap::new();
    if let Some(path) = path {
        let content = text::read(path).map_err(|error| anyhow!(error))?;
        variables = parse(&content).map_err(|error| anyhow!("{}:{error}", path.display()))?;
    }
    variables.retain(|name, _| env::var_os(name).is_none() || process::is_private(name.as_bytes()));
    // The build is told of this one wherever it comes from, to find a SQLite file by it.
    if let Ok(url) = env::var("DATABASE_URL") {
        variables.insert("DATABASE_URL".into(), url);
    }
    Ok(Dotenv(variables))
}

/// An error starts with its line's number, and never quotes the line, which may hold a secret.
fn parse(content: &str) -> Result<BTreeMap<String, String>> {
    let content = content.replace("\r\n", "\n");
    if let Some(offset) = content.find('\0') {
        bail!(
            "{}: a variable cannot hold a NUL character",
            text::line_at(content.as_bytes(), offset)
        );
    }
    let mut variables = BTreeMap::new();
    for entry in dotenvy::from_read_iter(content.as_bytes()) {
        match entry {
            // The first wins, as it does for a program that loads the file with dotenvy.
            Ok((name, value)) => drop(variables.entry(name).or_insert(value)),
            Err(dotenvy::Error::LineParse(part, _)) => bail!(
                "{}: write NAME=value, with quotes around a value that has spaces",
                line_with(&content, &part)
            ),
            Err(error) => return Err(error.into()),
        }
    }
    Ok(variables)
}

/// dotenvy gives only the text that it refuses: a line, or the value in one.
fn line_with(content: &str, refused: &str) -> usize {
    let start = refused.lines().next().unwrap_or_default().trim();
    let has_it =
        |line: &str| !line.trim_start().starts_with('#') && line.trim_end().ends_with(start);
    1 + content.lines().position(has_it).unwrap_or(0)
}
