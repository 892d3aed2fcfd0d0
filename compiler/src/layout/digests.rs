//! Digests of parts of a layout. A build compares them with the last build's to see what it can
//! reuse.

use super::manifests::Package;
use replug_watcher::cargo::config;
use replug_watcher::{Digest, paths};
use std::borrow::Cow;
use std::collections::BTreeMap;
use toml::Table;

/// A digest of the paths of all `files`, and the content of those that `covers_content` selects.
pub(super) fn of_files(
    files: &BTreeMap<String, Cow<'_, [u8]>>,
    covers_content: impl Fn(&str) -> bool,
) -> Digest {
    let line = |(copy_path, content): (&String, &Cow<'_, [u8]>)| {
        let digest = covers_content(copy_path).then(|| Digest::of(content).to_string());
        format!("{copy_path} {}\n", digest.unwrap_or_default())
    };
    Digest::of(String::from_iter(files.iter().map(line)))
}

/// See [`super::Layout::without_own_code`].
/// `package` is the folder of the plugin's manifest, and `folder` that of its code.
pub(super) fn without_own_code(
    files: &BTreeMap<String, Cow<'_, [u8]>>,
    packages: &[Package],
    package: &str,
    folder: &str,
) -> Option<Digest> {
    let (own, others): (Vec<_>, Vec<_>) = packages.iter().partition(|one| one.folder == package);
    let is_own_code = |copy_path: &str| {
        let inner = others
            .iter()
            .filter(|other| paths::is_within(&other.folder, folder));
        copy_path.ends_with(".rs")
            && paths::is_within(copy_path, folder)
            && !inner
                .into_iter()
                .any(|other| paths::is_within(copy_path, &other.folder))
    };
    let has_script = own.iter().any(|plugin| plugin.build_script.is_some());
    (!has_script).then(|| of_files(files, |copy_path| !is_own_code(copy_path)))
}

/// See [`super::Layout::flags`]. It includes the programs that the configs name, such as a linker.
pub(super) fn of_flags(
    root: &Table,
    configs: &[(String, Table)],
    files: &BTreeMap<String, Cow<'_, [u8]>>,
) -> Digest {
    let mut facts = vec![format!("{:?}", root.get("profile"))];
    for (copy_path, settings) in configs {
        facts.push(crate::settings::flags(settings));
        for program in config::programs(settings) {
            let content = files.get(&paths::join(&config::base_of(copy_path), program));
            facts.push(format!(
                "{:?}",
                content.map(|content| Digest::of(content).to_string())
            ));
        }
    }
    Digest::of(facts.join("\n"))
}
