//! A directory of executables, and the convention by which they are run.

use super::listed::Listed;
use replug_watcher::Directory;
use std::collections::BTreeMap;
use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};
use std::time::Duration;

/// Executables in any language, to be served as plugins. Start from [`Executables::new`].
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Executables {
    /// Where they are.
    pub directory: PathBuf,
    /// How they are run.
    pub convention: Convention,
    /// Takes only the files whose name matches, where `*` is any text.
    pub glob: Option<String>,
    /// Takes only the files whose name starts with this, and leaves it out of the plugin's name.
    pub prefix: Option<String>,
    /// For hooks: the topics to run them on. None means all but the lifecycle events.
    pub topics: Vec<String>,
    /// For hooks: pass the event as the second argument, rather than on stdin.
    pub event_as_argument: bool,
    /// For commands: what goes between a command's path and a call's arguments. For servers: what
    /// goes before their address.
    pub arguments: Vec<String>,
    /// For commands: offer them libveinmind's host services.
    pub host_services: bool,
    /// For servers: how long one may take to start, besides the hook timeout.
    pub start_time: Duration,
    /// The most calls that each gets at once, where that is less than the limit for all plugins.
    pub max_calls: Option<NonZeroUsize>,
    /// For [`Convention::GrpcSocket`]: a `FileDescriptorSet`, for those with none beside them.
    pub descriptor_set: Option<PathBuf>,
    /// Likewise: the full name of the message that each command takes.
    pub message_types: BTreeMap<String, String>,
    /// It is one file, which a goplugin config names.
    pub(crate) listed: Option<Listed>,
    /// It is one program, in a directory that is not the operator's own.
    pub(crate) is_lone_program: bool,
}

/// How an executable is spoken to.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Convention {
    /// go-pluggable's: `EXE TOPIC` for each event, with JSON on stdin and on stdout.
    #[default]
    Hooks,
    /// libveinmind's: `EXE info` lists commands, and `EXE PATH... ARGUMENTS...` runs one.
    Commands,
    /// davidsbond/plugin's: `EXE ID` serves gRPC on `/tmp/ID.sock`. Like the next two, it needs the
    /// feature `servers`.
    GrpcSocket,
    /// quadroops/goplugin's: `EXE -port N` serves HTTP.
    GopluginRest,
    /// quadroops/goplugin's: `EXE -port N` serves gRPC.
    GopluginGrpc,
}

impl Convention {
    pub(crate) fn is_server(self) -> bool {
        !matches!(self, Self::Hooks | Self::Commands)
    }
}

impl Executables {
    /// Every executable in `directory`, as a hook.
    pub fn new(directory: impl AsRef<Path>) -> Self {
        Self {
            directory: directory.as_ref().to_owned(),
            convention: Convention::default(),
            glob: None,
            prefix: None,
            topics: Vec::new(),
            event_as_argument: false,
            arguments: Vec::new(),
            host_services: false,
            start_time: Duration::ZERO,
            max_calls: None,
            descriptor_set: None,
            message_types: BTreeMap::new(),
            listed: None,
            is_lone_program: false,
        }
    }

    /// The one program at `path`, as a hook. Its folder, such as `/usr/bin`, is not searched, and
    /// the program does not find its neighbours beside its private copy.
    pub fn program(path: impl AsRef<Path>) -> Self {
        let path = path.as_ref();
        let glob = path
            .file_name()
            .map(|name| name.to_string_lossy().into_owned());
        Self {
            glob,
            is_lone_program: true,
            ..Self::new(path.parent().unwrap_or(path))
        }
    }

    pub(crate) fn source(&self) -> Directory {
        if let Some(listed) = &self.listed {
            return Directory::new(&self.directory).of_one_executable(&listed.file, &listed.name);
        }
        let is_recursive = self.convention == Convention::Commands && !self.is_lone_program;
        Directory::new(&self.directory).of_executables(
            self.glob.as_deref(),
            self.prefix.as_deref(),
            is_recursive,
        )
    }
}
