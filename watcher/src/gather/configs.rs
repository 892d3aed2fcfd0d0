//! Adds the project's cargo configs to a snapshot, without their secrets.

use super::project::{Patch, patches_in};
use super::reader::Reader;
use super::{DANGLING, Node};
use crate::cargo::config;
use crate::paths;
use crate::source::Reason;
use toml::Table;

impl Reader<'_> {
    /// Adds the config of each folder in `ancestors`, up to a cargo home.
    pub fn add_configs(
        &mut self,
        ancestors: &[String],
        configs: &mut Vec<String>,
        patches: &mut Vec<Patch>,
    ) -> Result<(), Reason> {
        for folder in ancestors {
            let cargo = paths::join(folder, ".cargo");
            if self.is_private(folder)? {
                self.note_skipped(&cargo, "closed to this user");
                continue;
            }
            match self.probe(&cargo)? {
                Node::Folder { .. } => {}
                Node::Dangling => {
                    self.note_skipped(&cargo, DANGLING);
                    continue;
                }
                _ => continue,
            }
            if self.is_cargo_home(folder)? {
                break;
            }
            if let Some(path) = self.find_config(folder)? {
                let config = self.read_config(&path)?;
                if !config.is_empty() {
                    self.add_config(&path, &config, configs, patches)?;
                }
            }
        }
        Ok(())
    }

    fn find_config(&mut self, folder: &str) -> Result<Option<String>, Reason> {
        for name in config::NAMES {
            let path = paths::join(folder, name);
            if self.is_file(&path)? {
                return Ok(Some(path));
            }
        }
        Ok(None)
    }

    /// Whether the `.cargo` in `folder` is closed to this user, and lies above the source and beside
    /// no `Cargo.toml`. That is most likely another user's cargo home, which must not fail every
    /// plugin below it.
    fn is_private(&mut self, folder: &str) -> Result<bool, Reason> {
        Ok(paths::parents(folder) > 0
            && self.is_forbidden(&paths::join(folder, config::NAMES[0]))
            && !self.is_file(&paths::join(folder, "Cargo.toml"))?)
    }

    /// Whether the `.cargo` in `folder` is a user's cargo home, whose config belongs to the machine
    /// and not to the project. The answer must be the same for every user, or a signature made by
    /// one would fail for the daemon's.
    pub fn is_cargo_home(&mut self, folder: &str) -> Result<bool, Reason> {
        let location = self.locate(folder)?;
        let home = std::env::home_dir().and_then(|home| home.canonicalize().ok());
        let mut has = |path| {
            let node = self.probe(&paths::join(folder, path))?;
            Ok::<_, Reason>(matches!(node, Node::File { .. } | Node::Folder { .. }))
        };
        let is_cargo_home = home.is_some_and(|home| home.as_os_str() == &*location)
            || has(".cargo/registry")?
            || has(".cargo/bin/rustup")?;
        // Some CI systems keep cargo's home in the project.
        Ok(is_cargo_home && !self.is_file(&paths::join(folder, "Cargo.toml"))?)
    }

    fn add_config(
        &mut self,
        path: &str,
        config: &Table,
        configs: &mut Vec<String>,
        patches: &mut Vec<Patch>,
    ) -> Result<(), Reason> {
        if configs.iter().any(|known| known == path) {
            return Ok(());
        }
        configs.push(path.to_owned());
        self.insert_config(path, config)?;
        let base = config::base_of(path);
        patches.extend(patches_in(&base, config));
        for program in config::programs(config) {
            let program = paths::join(&base, program);
            if self.is_file(&program)? {
                self.add_file(&program)?;
            }
        }
        // A later one overrides an earlier one.
        for included in config::includes(config).into_iter().rev() {
            let included = paths::join(paths::folder_of(path), included);
            if !included.starts_with('/') && self.is_file(&included)? {
                let config = self.read_config(&included)?;
                self.add_config(&included, &config, configs, patches)?;
            }
        }
        Ok(())
    }

    pub fn read_config(&mut self, path: &str) -> Result<Table, Reason> {
        let mut config = config::for_building(self.read_toml(path)?);
        let variables = config::remove_secrets(&mut config);
        if !variables.is_empty() {
            self.notes.push(format!(
                "{} in {} is left out, as it looks like a secret: if a build needs it, set it for \
                 the daemon",
                variables.join(", "),
                self.show(path),
            ));
        }
        Ok(config)
    }

    pub fn insert_config(&mut self, path: &str, config: &Table) -> Result<(), Reason> {
        self.insert_excerpt(path, config::write(config))
    }
}
