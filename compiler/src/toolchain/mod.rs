//! Chooses cargo and rustc, and tells one toolchain from another. It never installs one.

mod request;

pub(crate) use request::ToolchainRequest;

use crate::error::BuildError;
use crate::files::{Durability, write_atomically};
use crate::process;
use replug_watcher::Digest;
use std::collections::HashMap;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Arc;
use std::time::{Duration, Instant};
use std::{env, fs};
use tokio::sync::Mutex;

/// How long a failed probe is cached, so that starting many plugins probes only once.
const FAILURE_TTL: Duration = Duration::from_millis(500);

pub(crate) struct Toolchain {
    /// The digest of `rustc -vV`.
    pub id: Digest,
    pub cargo: PathBuf,
    pub rustc: PathBuf,
    /// Where the standard library is.
    pub sysroot: PathBuf,
    /// The first line of its version.
    pub name: String,
    /// False if another was asked for, and there is no rustup to choose it with.
    pub is_as_requested: bool,
    /// If any of these files changes, the toolchain must be probed again.
    stamps: Vec<(PathBuf, Option<FileStamp>)>,
}

/// A file's inode, and its change time in seconds and nanoseconds.
type FileStamp = (u64, i64, i64);

/// When a toolchain was looked for, and what was found.
type Probe = (Instant, Result<Arc<Toolchain>, BuildError>);

/// Finds toolchains, and caches what it has found.
pub(crate) struct Toolchains {
    cache: PathBuf,
    /// By the channel and the file that asks for it. The default has neither.
    probes: Mutex<HashMap<Option<(String, String)>, Probe>>,
}

impl Toolchains {
    pub fn new(cache: &Path) -> Self {
        Self {
            cache: cache.to_owned(),
            probes: Mutex::default(),
        }
    }

    /// The toolchain to build with. It is probed again after an upgrade or a change of default.
    pub async fn current(
        &self,
        request: Option<&ToolchainRequest>,
    ) -> Result<Arc<Toolchain>, BuildError> {
        let mut probes = self.probes.lock().await;
        let is_fresh = |(when, found): &&Probe| match found {
            Ok(toolchain) => toolchain
                .stamps
                .iter()
                .all(|(path, recorded)| stamp(path) == *recorded),
            Err(_) => when.elapsed() < FAILURE_TTL,
        };
        let key = request.map(|request| (request.channel.clone(), request.file.clone()));
        if let Some((_, found)) = probes.get(&key).filter(is_fresh) {
            return found.clone();
        }
        let found = self.probe(request).await.map(Arc::new);
        probes.insert(key, (Instant::now(), found.clone()));
        found
    }

    /// The toolchain's id, or if it is not installed, that of the last one to use this cache.
    pub async fn last_known(&self, request: Option<&ToolchainRequest>) -> Option<Digest> {
        match self.current(request).await {
            Ok(toolchain) => Some(toolchain.id),
            Err(_) => Some(Digest::of(fs::read(self.version_file(request)).ok()?)),
        }
    }

    /// The file that keeps the toolchain's last known `rustc -vV`.
    fn version_file(&self, request: Option<&ToolchainRequest>) -> PathBuf {
        match request {
            Some(request) => self.cache.join(format!(
                "toolchain-{}",
                Digest::of(&request.channel).short()
            )),
            None => self.cache.join("toolchain"),
        }
    }

    async fn probe(&self, request: Option<&ToolchainRequest>) -> Result<Toolchain, BuildError> {
        let mut stamps = Vec::from_iter(rustup_files().into_iter().map(with_stamp));
        let (mut cargo, mut rustc) = (find("cargo")?, find("rustc")?);
        stamps.push(with_stamp(rustc.clone()));
        let (is_proxy, rustup) = (is_proxy(&cargo) && is_proxy(&rustc), find("rustup").ok());
        let chosen = match (request, &rustup) {
            (Some(request), Some(rustup)) => Some(self.choose(request, rustup, &rustc).await?),
            _ => None,
        };
        let is_chosen = chosen.is_some();
        let sysroot = match chosen {
            Some(sysroot) => sysroot,
            None => self.sysroot(process::command(&rustc)).await?,
        };
        // Run the real binaries, because rustup's proxies add their own start-up time to every run.
        if is_chosen || (is_proxy && sysroot.join("bin/cargo").exists()) {
            rustc = sysroot.join("bin/rustc");
            cargo = Some(sysroot.join("bin/cargo"))
                .filter(|own| own.exists())
                .unwrap_or(cargo);
        }
        stamps.push(with_stamp(sysroot.join("bin/rustc")));
        let version = self.query_rustc(process::command(&rustc), "-vV").await?;
        if !fs::read_to_string(self.version_file(request)).is_ok_and(|known| known == version) {
            // A failure is ignored, so that cached plugins still start on a full disk. The file is
            // needed only to start without rustc.
            let _ = write_atomically(
                &self.version_file(request),
                version.as_bytes(),
                Durability::Unsynced,
            );
        }
        Ok(Toolchain {
            id: Digest::of(&version),
            name: version.lines().next().unwrap_or_default().to_owned(),
            is_as_requested: is_chosen
                || request.is_none_or(|one| is_release(&version, &one.channel)),
            cargo,
            rustc,
            sysroot,
            stamps,
        })
    }

    /// The sysroot of the toolchain that a project asks for. The default will do if it is that
    /// very release under another name.
    async fn choose(
        &self,
        ToolchainRequest { channel, file }: &ToolchainRequest,
        rustup: &Path,
        default: &Path,
    ) -> Result<PathBuf, BuildError> {
        // Unlike the proxies, `rustup run` installs nothing unless it is told to.
        let mut command = process::command(rustup);
        command.args(["run", channel, "rustc"]);
        match self.sysroot(command).await {
            Ok(sysroot) => return Ok(sysroot),
            // That says nothing about what is installed.
            Err(error) if error.shortage().is_some() => return Err(error),
            Err(_) => {}
        }
        let version = self.query_rustc(process::command(default), "-vV").await;
        if version.is_ok_and(|version| is_release(&version, channel)) {
            return self.sysroot(process::command(default)).await;
        }
        Err(BuildError::transient(format!(
            "{file} asks for the toolchain {channel}, which is not installed: run `rustup \
             toolchain install {channel}` as the user that builds, or change that file"
        )))
    }

    async fn sysroot(&self, rustc: Command) -> Result<PathBuf, BuildError> {
        Ok(self
            .query_rustc(rustc, "--print=sysroot")
            .await?
            .trim()
            .into())
    }

    async fn query_rustc(&self, rustc: Command, flag: &str) -> Result<String, BuildError> {
        let program = rustc.get_program().to_string_lossy().into_owned();
        let mut command = tokio::process::Command::from(rustc);
        command
            .arg(flag)
            .env("RUSTUP_AUTO_INSTALL", "0")
            .current_dir(&self.cache);
        let cause = match command.kill_on_drop(true).output().await {
            Ok(output) if output.status.success() => {
                return Ok(String::from_utf8_lossy(&output.stdout).into_owned());
            }
            Ok(output) => String::from_utf8_lossy(&output.stderr).trim().to_owned(),
            Err(error) => error.to_string(),
        };
        let error = BuildError::transient(format!("{program} does not run: {cause}"));
        Err(error.with_shortage())
    }
}

/// Whether the output of `rustc -vV` is that of a channel such as `1.95` or `1.95.0`.
fn is_release(version: &str, channel: &str) -> bool {
    let release = version
        .lines()
        .find_map(|line| line.strip_prefix("release: "));
    release.is_some_and(|release| {
        let minor = release.rsplit_once('.').map(|(minor, _)| minor);
        !release.contains('-')
            && (release == channel || minor == Some(channel) || channel == "stable")
    })
}

/// rustup changes these with the default toolchain, and when one is added or removed.
fn rustup_files() -> Vec<PathBuf> {
    let named = env::var_os("RUSTUP_HOME").map(PathBuf::from);
    let home = named.or_else(|| Some(env::home_dir()?.join(".rustup")));
    home.iter()
        .flat_map(|home| [home.join("settings.toml"), home.join("toolchains")])
        .collect()
}

/// Whether `program` is rustup under another name.
fn is_proxy(program: &Path) -> bool {
    let Ok(program) = program.canonicalize() else {
        return false;
    };
    stamp(&program).is_some() && stamp(&program) == stamp(&program.with_file_name("rustup"))
}

fn stamp(path: &Path) -> Option<FileStamp> {
    path.metadata()
        .ok()
        .map(|file| (file.ino(), file.ctime(), file.ctime_nsec()))
}

fn with_stamp(path: PathBuf) -> (PathBuf, Option<FileStamp>) {
    let stamp = stamp(&path);
    (path, stamp)
}

fn find(program: &str) -> Result<PathBuf, BuildError> {
    let path = env::var_os("PATH").unwrap_or_default();
    let candidates = env::split_paths(&path).map(|folder| folder.join(program));
    let mut candidates = candidates.filter_map(|file| std::path::absolute(file).ok());
    candidates.find(|file| file.is_file()).ok_or_else(|| {
        BuildError::transient(format!(
            "{program} is not on the PATH: install Rust 1.89 or later with rustup, or add the \
             folder that holds {program} to the PATH"
        ))
    })
}
