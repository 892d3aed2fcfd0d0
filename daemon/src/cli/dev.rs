//! What `replug dev` adds to `run`: its defaults, a lone plugin, and `.env`.

use crate::config::dotenv;
use crate::config::mounts::Mounts;
use crate::config::options::{ProfileName, RunOptions};
use crate::config::paths::StartDir;
use anyhow::{Context, Result, bail};
use replug_core::tools::Desk;
use replug_core::{Directory, Name};
use replug_watcher::paths;
use std::fs;
use std::path::{Path, PathBuf};
use std::time::Duration;

const WEB: &str = "127.0.0.1:8080";
/// A few small files are simply read again, which notices every way of replacing them.
const DOTENV_POLL: Duration = Duration::from_millis(100);

/// What the author works on. It is fixed at the start.
pub(super) struct Subject {
    /// As it was given.
    path: PathBuf,
    /// The crate, the folder of plugins, or the folder that the file is in.
    folder: PathBuf,
    /// Present if it is one plugin, and no folder of them.
    lone: Option<Name>,
}

impl Subject {
    pub fn find(options: &RunOptions, start_dir: &StartDir) -> Result<Self> {
        let path = match &options.dirs[..] {
            [] => default_path(),
            [path] => path.clone(),
            _ => bail!("`dev` takes one PATH: for several, use `replug run --profile quick`"),
        };
        let real = start_dir.resolve(&path).canonicalize();
        let real = real.with_context(|| format!("cannot read {}", path.display()))?;
        let (path, real) = match crate_around(&real, options.dirs.is_empty()) {
            Some(folder) => (folder.to_owned(), folder.to_owned()),
            None => (path, real),
        };
        let shown = path.display();
        if !Directory::is_one_plugin(&real) {
            return Ok(Self {
                path,
                folder: real,
                lone: None,
            });
        }
        let entry = path
            .file_name()
            .or(real.file_name())
            .unwrap_or_default()
            .to_string_lossy();
        let (name, folder) = if real.is_dir() {
            (&*entry, real.clone())
        } else if entry.ends_with(".rs") || entry.ends_with(".so") {
            (
                paths::stem(&entry),
                start_dir.resolve(&path).with_file_name("").canonicalize()?,
            )
        } else {
            bail!("{shown} is no plugin: name a crate's folder, a NAME.rs, or a folder of plugins");
        };
        let name = name
            .parse()
            .with_context(|| format!("rename {}, as a plugin is named after it", real.display()))?;
        Ok(Self {
            path,
            folder,
            lone: Some(name),
        })
    }

    pub fn source(&self) -> Result<Directory> {
        Directory::at(&self.path).with_context(|| format!("cannot read {}", self.path.display()))
    }

    /// Fills in what the flags and the config have left open.
    pub fn set_defaults(&self, options: &mut RunOptions, mounts: &mut Mounts) {
        options.dirs.clear();
        options.profile.get_or_insert(ProfileName::Quick);
        options
            .web
            .get_or_insert_with(|| WEB.parse().expect("it is an address"));
        // An author wants to see the newest code, also if it crashes.
        options.limits.turn_probation_off_by_default();
        if let Some(name) = self.lone.as_ref().filter(|name| !mounts.has(name)) {
            // If the config has mounted another plugin there, this one stays under its name.
            let _ = mounts.add(name.clone(), "/");
        }
    }

    /// Where its pages are, on the web listener at `address`.
    pub fn pages(&self, address: impl std::fmt::Display) -> String {
        match &self.lone {
            Some(name) => format!("{name} is at {address}/"),
            None => format!("each plugin is at {address}/NAME/"),
        }
    }

    /// The `.env` that all its plugins get, unless they have their own.
    pub fn dotenv_file(&self) -> Option<PathBuf> {
        dotenv::nearest(&self.folder)
    }

    pub fn desk(&self) -> Result<Desk> {
        let mut desk = Desk {
            dotenv: dotenv::read(self.dotenv_file().as_deref())?,
            working_dir: self.lone.is_some().then(|| self.folder.clone()),
            ..Desk::default()
        };
        if self.lone.is_some() {
            return Ok(desk);
        }
        for folder in crates_in(&self.folder) {
            let name = folder
                .file_name()
                .and_then(|name| name.to_str()?.parse().ok());
            if let Some((name, file)) = name.zip(dotenv::of(&folder)) {
                desk.own_dotenvs.insert(name, dotenv::read(Some(&file))?);
            }
        }
        Ok(desk)
    }

    /// Calls `on_change` whenever a `.env` has changed. `first` is what applies now.
    pub async fn follow_dotenv(
        &self,
        first: Desk,
        on_change: impl Fn(),
    ) -> std::convert::Infallible {
        let (mut applied, mut last_seen) = (Ok(first.clone()), Ok(first));
        loop {
            tokio::time::sleep(DOTENV_POLL).await;
            let now = self.desk().map_err(|error| error.to_string());
            // It must look the same twice, as an editor may be halfway through writing it.
            if now == last_seen && now != applied {
                applied = now.clone();
                on_change();
            }
            last_seen = now;
        }
    }
}

/// This folder, or `plugins` in it if it has no plugin of its own.
fn default_path() -> PathBuf {
    let here = Path::new(".");
    let has_plugins = Directory::is_one_plugin(here)
        || crates_in(here).next().is_some()
        || entries(here).any(|path| path.extension() == Some("rs".as_ref()));
    if !has_plugins && Path::new("plugins").is_dir() {
        "plugins".into()
    } else {
        here.into()
    }
}

/// The crate that is meant by its `src` or its root file, or with `is_default`, by any folder in `src`.
fn crate_around(path: &Path, is_default: bool) -> Option<&Path> {
    let is_source =
        |folder: &&Path| folder.ends_with("src") && folder.with_file_name("Cargo.toml").is_file();
    let source = path.ancestors().find(is_source)?;
    let is_root = ["", "lib.rs", "main.rs"]
        .iter()
        .any(|name| source.join(name) == path);
    let is_meant = is_root || (is_default && !Directory::is_one_plugin(path));
    source
        .parent()
        .filter(|folder| is_meant && Directory::is_one_plugin(folder))
}

fn crates_in(folder: &Path) -> impl Iterator<Item = PathBuf> {
    let is_crate = |path: &PathBuf| path.join("Cargo.toml").is_file();
    entries(folder).filter(is_crate)
}

fn entries(folder: &Path) -> impl Iterator<Item = PathBuf> + use<> {
    fs::read_dir(folder)
        .into_iter()
        .flatten()
        .flatten()
        .map(|entry| entry.path())
}
