//! Finds cargo and rustc, and tells one toolchain from another.

use crate::{BuildError, process, write_atomically};
use replug_watcher::Digest;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};
use std::{env, fs};
use tokio::sync::Mutex;

/// How long a failure to find the toolchain stands, so that a start with many plugins asks once.
const FAILURE_STANDS: Duration = Duration::from_millis(500);

pub(crate) struct Toolchain {
    /// Covers the compiler's version and the flags in the environment.
    pub id: Digest,
    pub cargo: PathBuf,
    pub rustc: PathBuf,
    installed: Option<(u64, i64)>,
}

type Probe = (Instant, Result<Arc<Toolchain>, BuildError>);

pub(crate) struct Toolchains {
    cache: PathBuf,
    latest: Mutex<Option<Probe>>,
}

impl Toolchains {
    pub fn new(cache: &Path) -> Self {
        Self { cache: cache.to_owned(), latest: Mutex::new(None) }
    }

    /// The installed toolchain. It is probed again after an upgrade.
    pub async fn current(&self) -> Result<Arc<Toolchain>, BuildError> {
        let mut latest = self.latest.lock().await;
        let stands = |(when, found): &&Probe| match found {
            Ok(toolchain) => toolchain.installed == installed(&toolchain.rustc),
            Err(_) => when.elapsed() < FAILURE_STANDS,
        };
        if let Some((_, found)) = latest.as_ref().filter(stands) {
            return found.clone();
        }
        let found = self.probe().await.map(Arc::new);
        *latest = Some((Instant::now(), found.clone()));
        found
    }

    /// The installed toolchain's id, or without one, that of the last to use this cache.
    pub async fn last_known(&self) -> Option<Digest> {
        match self.current().await {
            Ok(toolchain) => Some(toolchain.id),
            Err(_) => Some(id(&fs::read_to_string(self.cache.join("toolchain")).ok()?)),
        }
    }

    async fn probe(&self) -> Result<Toolchain, BuildError> {
        let (mut cargo, mut rustc) = (find("cargo")?, find("rustc")?);
        // rustup's proxies add their own start to every invocation, so go past them.
        let rustup = installed(&cargo.with_file_name("rustup"));
        if rustup.is_some() && installed(&cargo) == rustup && installed(&rustc) == rustup {
            let sysroot = self.ask(&rustc, "--print=sysroot").await?;
            let bin = Path::new(sysroot.trim()).join("bin");
            if bin.join("cargo").exists() {
                (cargo, rustc) = (bin.join("cargo"), bin.join("rustc"));
            }
        }
        let version = self.ask(&rustc, "-vV").await?;
        let record = self.cache.join("toolchain");
        if !fs::read_to_string(&record).is_ok_and(|known| known == version) {
            // Cached plugins must start on a full disk too; only a start without rustc needs this.
            let _ = write_atomically(&record, version.as_bytes(), false);
        }
        Ok(Toolchain { id: id(&version), installed: installed(&rustc), cargo, rustc })
    }

    async fn ask(&self, rustc: &Path, question: &str) -> Result<String, BuildError> {
        let mut command = tokio::process::Command::from(process::command(rustc));
        let output = command.arg(question).current_dir(&self.cache).kill_on_drop(true).output();
        let cause = match output.await {
            Ok(output) if output.status.success() => {
                return Ok(String::from_utf8_lossy(&output.stdout).into_owned());
            }
            Ok(output) => String::from_utf8_lossy(&output.stderr).trim().to_owned(),
            Err(error) => error.to_string(),
        };
        Err(BuildError::passing(format!("{} does not run: {cause}", rustc.display())))
    }
}

fn id(version: &str) -> Digest {
    let flags = ["RUSTFLAGS", "CARGO_ENCODED_RUSTFLAGS", "CARGO_BUILD_RUSTFLAGS"].map(env::var_os);
    Digest::of(format!("{version} {flags:?}"))
}

fn installed(program: &Path) -> Option<(u64, i64)> {
    program.metadata().ok().map(|file| (file.ino(), file.ctime()))
}

fn find(program: &str) -> Result<PathBuf, BuildError> {
    let path = env::var_os("PATH").unwrap_or_default();
    let candidates = env::split_paths(&path).map(|folder| folder.join(program));
    let mut candidates = candidates.filter_map(|file| std::path::absolute(file).ok());
    candidates.find(|file| file.is_file()).ok_or_else(|| {
        BuildError::passing(format!(
            "{program} is not on the PATH: install Rust 1.89 or later with rustup, or add the \
             folder that holds {program} to the PATH"
        ))
    })
}
