//! The script that rustc runs as its linker, and this process's end of the talk with it.
//!
//! The script writes its command to a file, says so on one FIFO, and waits for an answer on another.
//! rustc waits too, so its temporary files are there for as long as they are needed.

use crate::files;
use rustix::fs::{CWD, FileType, Mode, mknodat};
use std::path::{Path, PathBuf};
use std::{fs, io};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::unix::pipe;

/// Its name in the workspace.
pub(crate) const NAME: &str = "stand-in";

/// `REPLUG_LINKER` is the linker that rustc would have run.
pub(crate) const SCRIPT: &str = r#"#!/bin/sh
own=${0%/*}/stand-in
printf '%s\0' "$REPLUG_LINKER" "$@" >"$own.command" &&
  echo >"$own.asked" &&
  read -r answer <"$own.answered"
[ "$answer" = linked ] || exec "$REPLUG_LINKER" "$@"
"#;

/// Lines for the rustc wrapper, which lies beside the script. They put the script in the place of the
/// linker for the plugin itself, the only crate that is linked with `--wrap`. rustc words its command
/// by how the linker's name ends, so the script goes by a link that ends in the same way.
pub(crate) const IN_WRAPPER: &str = r#"export REPLUG_LINKER=cc
is_plugin=false
for argument; do
  case $argument in
    linker=* | -Clinker=* | --codegen=linker=*) REPLUG_LINKER=${argument#*linker=} ;;
    -Clink-arg=-Wl,-Bsymbolic,--wrap=*) is_plugin=true ;;
  esac
done
if $is_plugin; then
  link=${0%/*}/stand-in-${REPLUG_LINKER##*/}
  [ -e "$link" ] || ln -sf stand-in "$link"
  set -- "$@" "-Clinker=$link"
fi
"#;

pub(super) struct StandIn {
    command: PathBuf,
    asked: pipe::Receiver,
    answered: pipe::Sender,
}

impl StandIn {
    pub fn open(workspace: &Path) -> io::Result<Self> {
        let path = |kind| workspace.join(format!("{NAME}.{kind}"));
        // New ones, as a script of a build that was killed may still hold the old.
        for fifo in [path("asked"), path("answered")] {
            files::remove(&fifo)?;
            mknodat(CWD, &fifo, FileType::Fifo, Mode::RUSR | Mode::WUSR, 0)?;
        }
        // With both ends open here, neither side waits for the other to open one.
        let mut options = pipe::OpenOptions::new();
        options.read_write(true);
        Ok(Self {
            command: path("command"),
            asked: options.open_receiver(path("asked"))?,
            answered: options.open_sender(path("answered"))?,
        })
    }

    /// The linker and its arguments. There are none if they are not UTF-8.
    pub async fn next_command(&mut self) -> io::Result<Vec<String>> {
        self.asked.read_u8().await?;
        let text = String::from_utf8(fs::read(&self.command)?).unwrap_or_default();
        Ok(text.split_terminator('\0').map(String::from).collect())
    }

    /// Lets the script end, or if the plugin is not linked yet, has it run rustc's command.
    pub async fn answer(&mut self, is_linked: bool) -> io::Result<()> {
        let line = if is_linked { "linked\n" } else { "static\n" };
        self.answered.write_all(line.as_bytes()).await
    }
}
