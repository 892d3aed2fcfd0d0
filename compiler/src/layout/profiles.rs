//! The cargo profiles of the private copy.

use super::manifests::table;
use crate::job::Profile;
use toml::{Table, Value, toml};

/// replug's profile. It inherits the project's, and changes only build speed and that panics
/// unwind.
pub(super) fn own(profile: Profile) -> Table {
    let base = profile.base();
    let mut own = toml! {
        inherits = base
        incremental = true
        codegen-units = 256
        lto = "off"
        panic = "unwind"
        split-debuginfo = "off"

        [package."*"]
        incremental = false
        codegen-units = 16

        [package.replug-sdk]
        incremental = false
        codegen-units = 1
    };
    if profile == Profile::Dev {
        own.extend(toml! {
            debug = true
            debug-assertions = true
            overflow-checks = true
        });
    }
    if profile == Profile::Quick {
        for settings in table(&mut own, "package")
            .iter_mut()
            .filter_map(|(_, one)| one.as_table_mut())
        {
            settings.insert("debug".into(), false.into());
        }
    }
    own
}

/// Gives the packages named `outsiders` what the project sets in `[profile.BASE.package."*"]`.
///
/// Cargo applies that to all but the workspace's members, and in the copy every path dependency is a
/// member. Of the `configs`, an earlier one overrides a later one, and all override `root`.
pub(super) fn apply_wildcard<'a>(
    root: &mut Table,
    configs: impl DoubleEndedIterator<Item = &'a Table>,
    profile: Profile,
    outsiders: &[&str],
) {
    let wildcard_of = |settings: &Table| {
        let overrides = settings
            .get("profile")?
            .get(profile.base())?
            .get("package")?;
        overrides.get("*")?.as_table().cloned()
    };
    let mut wildcard = wildcard_of(root).unwrap_or_default();
    wildcard.extend(configs.rev().filter_map(wildcard_of).flatten());
    if wildcard.is_empty() {
        return;
    }
    let overrides = table(table(table(root, "profile"), profile.base()), "package");
    for name in outsiders {
        // A package may be named with its version, and cargo refuses two entries for one.
        let written = overrides
            .keys()
            .find(|key| key.split(['@', ':']).next() == Some(name));
        let key = written.cloned().unwrap_or(name.to_string());
        let own = table(overrides, &key);
        for (setting, value) in &wildcard {
            own.entry(setting).or_insert_with(|| Value::clone(value));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_nearer_config_wins_over_a_farther_one_and_both_over_the_manifest() {
        let wildcard = |settings: &str| -> Table {
            format!("[profile.dev.package.'*']\n{settings}")
                .parse()
                .unwrap()
        };
        let mut root = wildcard("opt-level = 1\ndebug = 1\nrpath = true");
        let configs = ["opt-level = 3", "opt-level = 2\ndebug = 2"].map(wildcard);
        apply_wildcard(&mut root, configs.iter(), Profile::Quick, &["money"]);
        let expected = toml! { opt-level = 3
        debug = 2
        rpath = true };
        assert_eq!(root["profile"]["dev"]["package"]["money"], expected.into());
    }
}
