//! Reads the user's cargo settings on this machine, from config files and environment variables.

use crate::inputs::TreeStamp;
use replug_watcher::cargo::config;
use replug_watcher::{Digest, package};
use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::{env, fs};
use toml::{Table, Value};

/// Prefixes of the environment variables that change what cargo builds.
const VARIABLE_PREFIXES: [&str; 9] = [
    "CARGO_BUILD_RUSTFLAGS",
    "CARGO_ENCODED_RUSTFLAGS",
    "CARGO_HOST_",
    "CARGO_PROFILE_",
    "CARGO_RESOLVER_",
    "CARGO_TARGET_",
    "CARGO_UNSTABLE_",
    "RUSTC_BOOTSTRAP",
    "RUSTFLAGS",
];

pub(crate) const LOCK_FILE_VARIABLE: &str = "CARGO_RESOLVER_LOCKFILE_PATH";

/// The user's cargo settings at one moment. They are read again for each build.
pub(crate) struct UserSettings {
    /// An earlier one overrides a later one.
    configs: Vec<Table>,
    /// A digest of the settings that affect a build's result.
    pub digest: Digest,
}

impl UserSettings {
    /// Reads the configs that cargo finds when it runs in `cache`.
    pub fn read(cache: &Path) -> Self {
        let folders = cache
            .ancestors()
            .map(|folder| folder.join(".cargo"))
            .chain(cargo_home());
        let mut files = Vec::new();
        for folder in folders {
            let mut candidates = ["config", "config.toml"]
                .map(|name| folder.join(name))
                .into_iter();
            if let Some(path) = candidates.find(|path| path.exists()) {
                read_config(&path, &mut files);
            }
        }
        let configs = Vec::from_iter(files.into_iter().map(|(_, config)| config));
        let mut facts = Vec::new();
        for config in &configs {
            let sources = ["patch", "paths", "resolver", "source"].map(|key| config.get(key));
            if !flags(config).is_empty() || sources.iter().any(Option::is_some) {
                facts.push(format!("{} {sources:?}", flags(config)));
            }
        }
        let mut settings = Self {
            digest: Digest::of(""),
            configs,
        };
        let compiler = settings.own_rustc().map(|path| TreeStamp::of(&path).digest);
        settings.digest = Digest::of(format!("{facts:?} {:?} {compiler:?}", variables()));
        settings
    }

    /// The compiler that the user has chosen instead of the toolchain's.
    pub fn own_rustc(&self) -> Option<String> {
        let named = env::var("RUSTC")
            .or_else(|_| env::var("CARGO_BUILD_RUSTC"))
            .ok();
        named.or_else(|| Some(self.get(&[], "build", "rustc")?.as_str()?.to_owned()))
    }

    /// A setting from the project's configs or the user's.
    pub fn get<'a>(&'a self, project: &'a [Table], section: &str, key: &str) -> Option<&'a Value> {
        project
            .iter()
            .chain(&self.configs)
            .find_map(|config| config.get(section)?.get(key))
    }

    /// Whether cargo is told to keep its lock file in another place.
    pub fn moves_lock_file(&self, project: &[Table]) -> bool {
        env::var_os(LOCK_FILE_VARIABLE).is_some()
            || self.get(project, "resolver", "lockfile-path").is_some()
    }

    /// An earlier one overrides a later one.
    pub fn configs(&self) -> &[Table] {
        &self.configs
    }

    /// A digest of the variables from which cargo decides what to set for rustc. A config's `[env]`
    /// gives way to them.
    pub fn inherited_variables(&self, project: &[Table]) -> Digest {
        let tables = project.iter().chain(&self.configs);
        let tables = tables.filter_map(|config| config.get("env")?.as_table());
        let names = tables.flat_map(Table::keys).map(String::as_str);
        let values = names
            .chain(["LD_LIBRARY_PATH", "RUSTC_WRAPPER"])
            .map(env::var_os);
        Digest::of(format!("{:?}", Vec::from_iter(values)))
    }

    /// How many compilers may run at once.
    pub fn jobs(&self) -> usize {
        let cores = std::thread::available_parallelism().map_or(2, usize::from);
        let variable = env::var("CARGO_BUILD_JOBS")
            .ok()
            .and_then(|jobs| jobs.parse().ok());
        match variable.or_else(|| self.get(&[], "build", "jobs")?.as_integer()) {
            Some(jobs @ 1..=1024) => jobs as usize,
            // As for cargo, a negative number leaves so many cores free.
            Some(fewer @ ..=0) => cores.saturating_sub(fewer.unsigned_abs() as usize).max(1),
            _ => cores,
        }
    }
}

pub(crate) fn cargo_home() -> Option<PathBuf> {
    let named = env::var_os("CARGO_HOME").filter(|home| !home.is_empty());
    let home = named
        .map(PathBuf::from)
        .or_else(|| Some(env::home_dir()?.join(".cargo")))?;
    std::path::absolute(home).ok()
}

/// The part of a config that changes how any package is compiled.
pub(crate) fn flags(config: &Table) -> String {
    let mut part = config.clone();
    part.retain(|key, _| ["build", "env", "host", "profile", "target", "unstable"].contains(&key));
    if let Some(Value::Table(build)) = part.get_mut("build") {
        build.retain(|key, _| !["jobs", "incremental"].contains(&key));
    }
    config::write(&part)
}

/// Adds the config at `path` and those that it includes. An unreadable one is left for cargo to
/// report.
fn read_config(path: &Path, files: &mut Vec<(PathBuf, Table)>) {
    let Ok(path) = path.canonicalize() else {
        return;
    };
    let parsed = fs::read(&path)
        .ok()
        .and_then(|bytes| package::parse("config", &bytes).ok());
    let Some(config) = parsed.filter(|_| files.iter().all(|(known, _)| *known != path)) else {
        return;
    };
    let config = config::for_building(config);
    files.push((path.clone(), config.clone()));
    for included in config::includes(&config).into_iter().rev() {
        read_config(&path.with_file_name(included), files);
    }
}

fn variables() -> BTreeMap<String, std::ffi::OsString> {
    let named = env::vars_os().filter_map(|(name, value)| Some((name.into_string().ok()?, value)));
    let affects_build = |name: &str| {
        let is_setting = VARIABLE_PREFIXES
            .iter()
            .any(|start| name.starts_with(start));
        (is_setting && !name.ends_with("DIR") && !name.ends_with("_RUNNER"))
            || [
                "RUSTC",
                "CARGO_BUILD_RUSTC",
                "RUSTC_WRAPPER",
                "CARGO_BUILD_RUSTC_WRAPPER",
            ]
            .contains(&name)
    };
    named.filter(|(name, _)| affects_build(name)).collect()
}
