//! Writes results to stdout or to a file, and notes to stderr.

use anyhow::{Context, Result};
use replug_core::Digest;
use replug_watcher::text::{one_line, printable};
use std::io::{self, Write};
use std::path::Path;

#[derive(Debug, thiserror::Error)]
#[error("cannot write the result: {0}")]
pub struct StdoutError(pub io::Error);

/// As `eprintln!`, but with control characters made harmless, and without its panic: a note that
/// cannot be written is no reason to abandon a command.
macro_rules! note {
    ($($format:tt)*) => {
        $crate::cli::output::write_note(&format!($($format)*))
    };
}
pub(super) use note;

pub fn write_note(text: &str) {
    let _ = writeln!(io::stderr(), "{}", printable(text));
}

/// Prints a line, with any control characters made harmless to a terminal.
pub fn line(text: impl AsRef<str>) -> Result<()> {
    Ok(writeln!(io::stdout(), "{}", printable(text.as_ref())).map_err(StdoutError)?)
}

pub fn json(value: &impl serde::Serialize) -> Result<()> {
    verbatim(&serde_json::to_string(value)?)
}

/// For JSON, which has its own way to write control characters.
pub fn verbatim(text: &str) -> Result<()> {
    Ok(writeln!(io::stdout(), "{text}").map_err(StdoutError)?)
}

pub fn bytes(bytes: &[u8]) -> Result<()> {
    let mut stdout = io::stdout();
    let written = stdout.write_all(bytes).and_then(|()| stdout.flush());
    Ok(written.map_err(StdoutError)?)
}

/// The first row of a [`table`].
pub fn header(titles: &[&str]) -> Vec<String> {
    titles.iter().map(|title| title.to_string()).collect()
}

/// Prints rows in aligned columns.
///
/// This does not use comfy-table, which keeps a column's width in a `u16`: a result may be longer.
pub fn table(rows: &[Vec<String>]) -> Result<()> {
    let columns = rows.iter().map(Vec::len).max().unwrap_or(0);
    let mut widths = vec![0; columns];
    for row in rows {
        for (cell, width) in row.iter().zip(&mut widths) {
            *width = one_line(cell).chars().count().max(*width);
        }
    }
    for row in rows {
        let mut text = String::new();
        // The last cell gets no padding, or one long result would cost its length in every row.
        let mut padding = 0;
        for (cell, width) in row.iter().zip(&widths) {
            // `format!` cannot pad to more than 65,535 characters, and a result may be longer.
            let cell = one_line(cell);
            text += &" ".repeat(padding);
            text += &cell;
            padding = width - cell.chars().count() + 2;
        }
        line(text.trim_end())?;
    }
    Ok(())
}

/// A digest as tables show it, or a dash for none.
pub fn short_digest(digest: Option<Digest>) -> String {
    digest.map_or("-".into(), |digest| digest.short())
}

/// The first line of a long error, after its source location if the second line gives one.
pub fn error_summary(error: &str) -> String {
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
pub fn replace_file(path: &Path, content: impl AsRef<[u8]>) -> Result<()> {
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
        file.persist(path)?;
        anyhow::Ok(())
    };
    write().with_context(|| format!("cannot write {}", path.display()))
}
