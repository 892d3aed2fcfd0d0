//! The default directories, and opening the compiler on its cache with the limits for builds.

use crate::model::error::{StartError, StartErrorKind};
use crate::model::limits::Limits;
use replug_compiler::{Compiler, Options};
use std::path::PathBuf;

/// Holds the default data directories.
pub(crate) fn state_home() -> Result<PathBuf, StartError> {
    xdg("XDG_STATE_HOME", ".local/state")
}

/// The path as it is now, since a plugin may change the working directory.
pub(crate) fn fixed(path: PathBuf) -> PathBuf {
    std::path::absolute(&path).unwrap_or(path)
}

/// A compiler on the build cache in `cache_dir`, or else on the user's default one.
pub fn open_compiler(cache_dir: Option<PathBuf>, limits: &Limits) -> Result<Compiler, StartError> {
    let cache_dir = match cache_dir {
        Some(chosen) => chosen,
        None => xdg("XDG_CACHE_HOME", ".cache")?,
    };
    let shown = cache_dir.display().to_string();
    let options = Options {
        cache_dir,
        cache_size: limits.max_cache_size,
        timeout: limits.build_timeout,
    };
    Compiler::open(options).map_err(|error| {
        let message = format!("cannot use the cache directory {shown}: {error}; choose another");
        StartError::new(StartErrorKind::CacheDir, message)
    })
}

/// replug's folder in one of the user's XDG base directories.
fn xdg(variable: &str, in_home: &str) -> Result<PathBuf, StartError> {
    let named = std::env::var_os(variable)
        .map(PathBuf::from)
        .filter(|path| path.is_absolute());
    match named.or_else(|| Some(std::env::home_dir()?.join(in_home))) {
        Some(base) => Ok(base.join("replug")),
        None => {
            let message = format!("there is no home directory: set HOME or {variable}");
            Err(StartError::new(StartErrorKind::NoHome, message))
        }
    }
}
