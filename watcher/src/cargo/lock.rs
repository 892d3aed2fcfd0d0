//! Cuts a workspace's lock file down to what one plugin uses, so that a change to the rest of it
//! is no change to that plugin.

use super::config::quote;
use crate::package;
use semver::VersionReq;
use std::collections::{BTreeMap, BTreeSet};
use toml::{Table, Value};

/// Bounds the search for a package's entry. No real lock file has more versions of one package.
const MAX_VERSIONS: usize = 32;

/// What the manifest of one local package asks for.
pub(crate) struct Need {
    pub name: String,
    pub is_plugin: bool,
    pub requirements: Vec<Requirement>,
}

pub(crate) struct Requirement {
    name: String,
    version: Option<VersionReq>,
    is_optional: bool,
}

impl Requirement {
    /// `shared` is the workspace's table of dependencies to inherit.
    pub fn new(key: &str, own: &Value, shared: Option<&Value>) -> Self {
        let inherited = shared
            .filter(|_| package::is_inherited(own))
            .and_then(|all| all.get(key));
        let specification = inherited.unwrap_or(own);
        let version = specification
            .get("version")
            .unwrap_or(specification)
            .as_str();
        Self {
            name: package::name_of(key, specification).to_owned(),
            version: version.and_then(|version| version.parse().ok()),
            is_optional: own.get("optional") == Some(&Value::Boolean(true)),
        }
    }

    fn accepts(&self, entry: &LockedPackage<'_>) -> bool {
        let fits = |wanted: &VersionReq| entry.version.parse().is_ok_and(|v| wanted.matches(&v));
        entry.name == self.name && self.version.as_ref().is_none_or(fits)
    }
}

/// One `[[package]]`.
struct LockedPackage<'a> {
    name: &'a str,
    version: &'a str,
    /// Absent for a local package.
    source: Option<&'a str>,
    checksum: Option<&'a str>,
    dependencies: Vec<&'a str>,
}

/// The entries that one plugin reaches.
pub(crate) struct Excerpt<'a> {
    format: i64,
    entries: Vec<LockedPackage<'a>>,
    by_name: BTreeMap<&'a str, Vec<usize>>,
    /// Each entry that is reached, with those that it depends on.
    reached: BTreeMap<usize, Vec<usize>>,
}

impl<'a> Excerpt<'a> {
    /// `None` where the whole file has to be kept: its format is unknown, it has `[replace]`
    /// entries, or it is behind the manifests, so that cargo may take any version in it.
    pub fn new(lock: &'a Table, needs: &[Need]) -> Option<Self> {
        let format = lock
            .get("version")?
            .as_integer()
            .filter(|known| (3..=4).contains(known))?;
        let (entries, mut by_name) = (entries(lock)?, BTreeMap::<_, Vec<_>>::new());
        for (index, entry) in entries.iter().enumerate() {
            by_name.entry(entry.name).or_default().push(index);
        }
        if by_name
            .values()
            .any(|versions| versions.len() > MAX_VERSIONS)
        {
            return None;
        }
        let mut excerpt = Self {
            format,
            entries,
            by_name,
            reached: BTreeMap::new(),
        };
        let plugin = needs.iter().find(|need| need.is_plugin)?;
        let is_plugin =
            |entry: &LockedPackage<'_>| entry.name == plugin.name && entry.source.is_none();
        let mut pending = vec![excerpt.entries.iter().position(is_plugin)?];
        while let Some(index) = pending.pop() {
            if !excerpt.reached.contains_key(&index) {
                let used = excerpt.used_by(&excerpt.entries[index], needs)?;
                pending.extend(&used);
                excerpt.reached.insert(index, used);
            }
        }
        Some(excerpt)
    }

    /// The entries that `entry` depends on. A workspace member's entry also lists its
    /// dev-dependencies, so it is filtered by the member's manifest. `None` if the lock file is out
    /// of date.
    fn used_by(&self, entry: &LockedPackage<'_>, needs: &[Need]) -> Option<Vec<usize>> {
        let mut used: Vec<usize> = entry
            .dependencies
            .iter()
            .map(|edge| self.find(edge))
            .collect::<Option<_>>()?;
        let need = needs
            .iter()
            .find(|need| need.name == entry.name && entry.source.is_none());
        let Some(Need { requirements, .. }) = need else {
            return Some(used);
        };
        used.retain(|index| {
            requirements
                .iter()
                .any(|one| one.accepts(&self.entries[*index]))
        });
        let is_locked = |one: &Requirement| {
            one.is_optional
                || one.name == package::SDK
                || used.iter().any(|index| one.accepts(&self.entries[*index]))
        };
        requirements.iter().all(is_locked).then_some(used)
    }

    /// An edge is `NAME`, `NAME VERSION` or `NAME VERSION (SOURCE)`, whichever is unambiguous.
    fn find(&self, edge: &str) -> Option<usize> {
        let mut words = edge.splitn(3, ' ');
        let (name, version) = (words.next()?, words.next());
        let source = words.next().map(|source| source.trim_matches(['(', ')']));
        let matching = self.named(name).filter(|(_, entry)| {
            version.is_none_or(|version| version == entry.version)
                && source.is_none_or(|source| entry.source.map(without_commit) == Some(source))
        });
        matching
            .min_by_key(|(_, entry)| entry.source.is_some())
            .map(|(index, _)| index)
    }

    fn named(&self, name: &str) -> impl Iterator<Item = (usize, &LockedPackage<'a>)> {
        self.by_name
            .get(name)
            .into_iter()
            .flatten()
            .map(|index| (*index, &self.entries[*index]))
    }

    pub fn has(&self, name: &str) -> bool {
        self.named(name)
            .any(|(index, _)| self.reached.contains_key(&index))
    }

    /// Serialises the excerpt. Digests cover this text, so it must never change. Every edge is
    /// written with its version: cargo adds that only when a second version is locked, which would
    /// let other members change the text.
    pub fn write(&self) -> String {
        let mut text = format!("version = {}\n", self.format);
        for (index, used) in &self.reached {
            let LockedPackage {
                name,
                version,
                source,
                checksum,
                ..
            } = self.entries[*index];
            text.push_str("\n[[package]]\n");
            let fields = [
                ("name", Some(name)),
                ("version", Some(version)),
                ("source", source),
                ("checksum", checksum),
            ];
            for (key, value) in fields {
                if let Some(value) = value {
                    text.push_str(&format!("{key} = {}\n", quote(value)));
                }
            }
            let edges = BTreeSet::from_iter(used.iter().map(|index| quote(&self.edge(*index))));
            if !edges.is_empty() {
                text.push_str(&format!(
                    "dependencies = [{}]\n",
                    Vec::from_iter(edges).join(", ")
                ));
            }
        }
        text
    }

    fn edge(&self, index: usize) -> String {
        let LockedPackage {
            name,
            version,
            source,
            ..
        } = self.entries[index];
        let is_ambiguous = self.named(name).any(|(other, entry)| {
            other != index && entry.version == version && self.reached.contains_key(&other)
        });
        match source {
            Some(source) if is_ambiguous => {
                format!("{name} {version} ({})", without_commit(source))
            }
            _ => format!("{name} {version}"),
        }
    }
}

/// Whether the lock file has a local package of this name.
pub(crate) fn has_local(lock: &Table, name: &str) -> bool {
    let mut packages = lock
        .get("package")
        .and_then(Value::as_array)
        .into_iter()
        .flatten();
    packages.any(|entry| {
        entry.get("name").and_then(Value::as_str) == Some(name) && entry.get("source").is_none()
    })
}

fn entries(lock: &Table) -> Option<Vec<LockedPackage<'_>>> {
    let mut entries = Vec::new();
    for package in lock.get("package")?.as_array()? {
        if package.get("replace").is_some() {
            return None;
        }
        let text = |key| package.get(key).and_then(Value::as_str);
        let edges = package
            .get("dependencies")
            .and_then(Value::as_array)
            .into_iter()
            .flatten();
        entries.push(LockedPackage {
            name: text("name")?,
            version: text("version")?,
            source: text("source"),
            checksum: text("checksum"),
            dependencies: edges.map(Value::as_str).collect::<Option<_>>()?,
        });
    }
    Some(entries)
}

fn without_commit(source: &str) -> &str {
    source.split_once('#').map_or(source, |(url, _)| url)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn excerpt(packages: &str, requirement: &str) -> Option<String> {
        let lock = format!("version = 4\npackage = [{packages}]")
            .parse()
            .unwrap();
        let requirements = vec![Requirement::new("a", &requirement.into(), None)];
        Excerpt::new(
            &lock,
            &[Need {
                name: "p".into(),
                is_plugin: true,
                requirements,
            }],
        )
        .map(|excerpt| excerpt.write())
    }

    /// Pins and signatures depend on this very text.
    #[test]
    fn other_members_and_dev_dependencies_leave_no_trace() {
        let alone = r#"
            { name = "a", version = "1.0.0", source = "git+u#1", dependencies = ["b"] },
            { name = "b", version = "2.0.0", source = "registry+r", checksum = "c" },
            { name = "p", version = "0.1.0", dependencies = ["a"] },
        "#;
        let among_others = r#"
            { name = "a", version = "1.0.0", source = "git+u#1", dependencies = ["b 2.0.0"] },
            { name = "a", version = "1.0.0", source = "registry+r" },
            { name = "b", version = "2.0.0", source = "registry+r", checksum = "c" },
            { name = "b", version = "3.0.0", source = "registry+r" },
            { name = "p", version = "0.1.0", dependencies = ["a 1.0.0 (git+u)", "b 3.0.0"] },
            { name = "q", version = "0.1.0", dependencies = ["a 1.0.0 (registry+r)"] },
        "#;
        let expected = r#"version = 4

[[package]]
name = "a"
version = "1.0.0"
source = "git+u#1"
dependencies = ["b 2.0.0"]

[[package]]
name = "b"
version = "2.0.0"
source = "registry+r"
checksum = "c"

[[package]]
name = "p"
version = "0.1.0"
dependencies = ["a 1.0.0"]
"#;
        assert_eq!(excerpt(alone, "1").unwrap(), expected);
        assert_eq!(excerpt(among_others, "1").unwrap(), expected);
        assert_eq!(
            excerpt(alone, "1.1"),
            None,
            "the manifest is ahead of the lock file"
        );
    }
}
