//! Checks a server against the goplugin config that lists it.

use crate::model::error::LoadError;
use crate::model::listed::{GopluginConfig, Listed, Word};
use crate::runner::interface::Launch;
use md5::{Digest, Md5};

pub(super) fn check(listed: &Listed, launch: &Launch) -> Result<(), LoadError> {
    if launch.run_config.is_verified && !listed.words.contains(&Word::OwnFile) {
        return Err(LoadError::permanent(
            "neither its `exec` nor its `exec_args` name its `exec_file`, so what would run is not \
             what was verified: name it there",
        ));
    }
    let actual = hex::encode(Md5::digest(launch.snapshot.main_file().1.bytes()));
    let fits = |md5: &str| md5.is_empty() || md5.trim().eq_ignore_ascii_case(&actual);
    let mut known = listed.checksums.lock();
    if known.iter().any(|md5| fits(md5)) {
        return Ok(());
    }
    if let Ok(text) = replug_watcher::text::read(&listed.config)
        && let Ok(config) = GopluginConfig::parse(&text)
        && config
            .plugins
            .get(&*listed.name)
            .is_some_and(|entry| fits(&entry.md5))
    {
        known.push(actual.clone());
        return Ok(());
    }
    // The config is not watched, so this is tried again until that has caught up.
    Err(LoadError::transient(format!(
        "its MD5 is {actual}, which is not the `md5` in {}: if this is the right file, write that there",
        listed.config.display()
    )))
}
