//! Writes results, to stdout or to a file.

use anyhow::{Context, Result};
use replug_watcher::text::{one_line, printable};
use std::io::{self, Write};
use std::path::Path;

#[derive(Debug, thiserror::Error)]
#[error("cannot write the result: {0}")]
pub struct Unwritten(pub io::Error);

pub fn line(text: impl AsRef<str>) -> Result<()> {
    Ok(writeln!(io::stdout(), "{}", printable(text.as_ref())).map_err(Unwritten)?)
}

pub fn json(value: &impl serde::Serialize) -> Result<()> {
    verbatim(&serde_json::to_string(value)?)
}

/// For JSON, which has its own way to write control characters.
pub fn verbatim(text: &str) -> Result<()> {
    Ok(writeln!(io::stdout(), "{text}").map_err(Unwritten)?)
}

/// Rows in aligned columns.
pub fn table(rows: &[Vec<String>]) -> Result<()> {
    let width = |column: usize| {
        let cells = rows.iter().filter_map(|row| row.get(column));
        cells
            .map(|cell| one_line(cell).chars().count())
            .max()
            .unwrap_or(0)
    };
    let widths = Vec::from_iter((0..rows.iter().map(Vec::len).max().unwrap_or(0)).map(width));
    for row in rows {
        let mut text = String::new();
        for (cell, width) in row.iter().zip(&widths) {
            // `format!` cannot pad to more than 65,535 characters, and a result may be longer.
            let cell = one_line(cell);
            text += &cell;
            text += &" ".repeat(width - cell.chars().count() + 2);
        }
        line(text.trim_end())?;
    }
    Ok(())
}

/// The gist of an error that may run to pages: its first line, and the place if one follows.
pub fn gist(error: &str) -> String {
    let mut lines = error.lines();
    let first = lines.next().unwrap_or_default();
    match lines
        .next()
        .and_then(|line| line.trim().strip_prefix("--> "))
    {
        Some(place) => format!("{place}: {first}"),
        None => first.to_owned(),
    }
}

/// Replaces a file that a daemon may be watching, in one step, with the permissions that it had.
pub fn replace(path: &Path, content: impl AsRef<[u8]>) -> Result<()> {
    let write = || {
        let path = path.canonicalize().or_else(|_| std::path::absolute(path))?;
        let mut builder = tempfile::Builder::new();
        builder.permissions(std::os::unix::fs::PermissionsExt::from_mode(0o666));
        let folder = path.parent().unwrap_or(&path);
        std::fs::create_dir_all(folder)?;
        let mut file = builder.tempfile_in(folder)?;
        file.write_all(content.as_ref())?;
        if let Ok(old) = path.metadata() {
            file.as_file().set_permissions(old.permissions())?;
        }
        anyhow::Ok(file.persist(path).map(drop)?)
    };
    write().with_context(|| format!("cannot write {}", path.display()))
}
