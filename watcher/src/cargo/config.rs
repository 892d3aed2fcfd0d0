//! Reduces cargo's `config.toml` to the settings that affect a build, and removes its secrets.

use crate::{package, paths};
use toml::{Table, Value};

/// Where cargo looks in each folder. It takes the first that exists.
pub const NAMES: [&str; 2] = [".cargo/config", ".cargo/config.toml"];

/// Sections that affect only other cargo commands, or terminal output.
const UNUSED_SECTIONS: [&str; 7] = [
    "alias",
    "cache",
    "cargo-new",
    "doc",
    "future-incompat-report",
    "install",
    "term",
];

/// The endings of variables that hold a secret.
const SECRET_VARIABLES: [&str; 5] = ["_TOKEN", "_SECRET", "_SECRET_KEY", "_PASSWORD", "_API_KEY"];

/// The config without what a plugin's build never uses.
pub fn for_building(mut config: Table) -> Table {
    config.retain(|key, _| !UNUSED_SECTIONS.contains(&key));
    for (section, value) in &mut config {
        let Some(table) = value.as_table_mut() else {
            continue;
        };
        match section.as_str() {
            "build" => remove_keys(table, &["target-dir", "build-dir", "rustdocflags"]),
            "target" => remove_keys(table, &["runner", "rustdocflags"]),
            "patch" => {
                for patches in table
                    .iter_mut()
                    .filter_map(|(_, value)| value.as_table_mut())
                {
                    patches.retain(|key, specification| !package::is_sdk(key, specification));
                }
            }
            _ => {}
        }
    }
    remove_empty_tables(&mut config);
    config
}

/// Removes the config's secrets. Returns the names of the removed `[env]` variables, as a build may
/// need them.
pub(crate) fn remove_secrets(config: &mut Table) -> Vec<String> {
    let mut variables = Vec::new();
    for (section, value) in config.iter_mut() {
        let Some(table) = value.as_table_mut() else {
            continue;
        };
        match section.as_str() {
            "registry" | "registries" | "credential-alias" => {
                remove_keys(table, &["token", "secret-key"]);
                remove_inline_providers(table);
            }
            "env" => {
                let is_secret = |name: &str| {
                    SECRET_VARIABLES
                        .iter()
                        .any(|ending| format!("_{name}").ends_with(ending))
                };
                variables.extend(table.keys().filter(|name| is_secret(name)).cloned());
                table.retain(|name, _| !is_secret(name));
            }
            "http" => table.retain(|key, url| key != "proxy" || !url.to_string().contains('@')),
            _ => {}
        }
        if matches!(
            section.as_str(),
            "registry" | "registries" | "source" | "patch"
        ) {
            remove_logins(table);
        }
    }
    remove_empty_tables(config);
    variables
}

/// A credential provider that only prints its argument holds the token itself.
fn remove_inline_providers(table: &mut Table) {
    table.retain(|_, value| {
        if let Value::Table(inner) = value {
            remove_inline_providers(inner);
            return true;
        }
        let command = value.to_string();
        !command
            .split([' ', '"', '\'', '/'])
            .any(|word| word == "echo" || word == "printf")
    });
}

/// Turns `https://user:password@host/` into `https://host/`.
fn remove_logins(table: &mut Table) {
    for (_, value) in table.iter_mut() {
        match value {
            Value::Table(inner) => remove_logins(inner),
            Value::String(url) => {
                let Some((scheme, rest)) = url.split_once("://") else {
                    continue;
                };
                let host = rest.split('/').next().unwrap_or(rest);
                if let Some(at) = host.rfind('@').filter(|_| scheme.contains("http")) {
                    *url = format!("{scheme}://{}", &rest[at + 1..]);
                }
            }
            _ => {}
        }
    }
}

fn remove_keys(table: &mut Table, keys: &[&str]) {
    table.retain(|key, value| value.is_table() || !keys.contains(&key));
    for inner in table
        .iter_mut()
        .filter_map(|(_, value)| value.as_table_mut())
    {
        remove_keys(inner, keys);
    }
}

fn remove_empty_tables(table: &mut Table) {
    table.retain(|_, value| match value {
        Value::Table(inner) => {
            remove_empty_tables(inner);
            !inner.is_empty()
        }
        _ => true,
    });
}

/// The folder that relative paths in the config at `path` start from.
pub fn base_of(path: &str) -> String {
    paths::join(path, "../..")
}

/// The other configs that it takes in, relative to its own folder.
pub fn includes(config: &Table) -> Vec<&str> {
    let listed = match config.get("include") {
        Some(Value::Array(listed)) => listed.as_slice(),
        single => single.map_or(&[][..], std::slice::from_ref),
    };
    listed
        .iter()
        .filter_map(|entry| entry.get("path").unwrap_or(entry).as_str())
        .collect()
}

/// The programs that it names by a relative path.
pub fn programs(config: &Table) -> Vec<&str> {
    let build = config.get("build");
    let compilers = ["rustc", "rustc-wrapper"].map(|key| build.and_then(|build| build.get(key)));
    let targets = config
        .get("target")
        .and_then(Value::as_table)
        .into_iter()
        .flatten();
    let linkers = targets.map(|(_, target)| target.get("linker"));
    let named = compilers
        .into_iter()
        .chain(linkers)
        .filter_map(|program| program?.as_str());
    named
        .filter(|program| program.contains('/') && !program.starts_with('/'))
        .collect()
}

/// Serialises a config as one sorted line for each value. Digests cover this text, so it must never
/// change, which a TOML library would not guarantee.
pub fn write(config: &Table) -> String {
    let mut text = String::new();
    write_table("", config, &mut text);
    text
}

fn write_table(prefix: &str, table: &Table, text: &mut String) {
    for (key, value) in sorted(table) {
        let key = format!("{prefix}{}", write_key(key));
        match value {
            Value::Table(inner) => write_table(&format!("{key}."), inner, text),
            _ => text.push_str(&format!("{key} = {}\n", write_value(value))),
        }
    }
}

fn sorted(table: &Table) -> Vec<(&String, &Value)> {
    let mut entries = Vec::from_iter(table);
    entries.sort_by_key(|(key, _)| *key);
    entries
}

fn write_key(key: &str) -> String {
    let is_bare = |c: char| c.is_ascii_alphanumeric() || c == '-' || c == '_';
    if !key.is_empty() && key.chars().all(is_bare) {
        key.to_owned()
    } else {
        quote(key)
    }
}

fn write_value(value: &Value) -> String {
    match value {
        Value::String(text) => quote(text),
        Value::Array(items) => {
            format!(
                "[{}]",
                Vec::from_iter(items.iter().map(write_value)).join(", ")
            )
        }
        Value::Table(table) => {
            let field = |(key, value): (&String, &Value)| {
                format!("{} = {}", write_key(key), write_value(value))
            };
            format!(
                "{{ {} }}",
                Vec::from_iter(sorted(table).into_iter().map(field)).join(", ")
            )
        }
        plain => plain.to_string(),
    }
}

/// A TOML string.
pub(super) fn quote(text: &str) -> String {
    let mut quoted = String::from('"');
    for c in text.chars() {
        match c {
            '"' | '\\' => quoted.extend(['\\', c]),
            _ if c.is_control() => quoted.push_str(&format!("\\u{:04X}", u32::from(c))),
            _ => quoted.push(c),
        }
    }
    quoted + "\""
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Pins and signatures depend on this very text.
    #[test]
    fn secrets_go_and_the_rest_is_written_in_one_fixed_way() {
        let config = r#"
            include = [{ path = "more.toml", optional = true }]
            # token = "old-secret"
            registry.token = "secret"
            alias.b = "build"
            http = { proxy = "http://me:secret@proxy", timeout = 5 }
            patch.crates-io.replug-sdk.path = ".replug/sdk"
            [registries.token]
            index = "sparse+https://ci:secret@example.invalid/"
            credential-provider = "cargo:token-from-stdout echo secret"
            token = "secret"
            [env]
            CARGO_REGISTRIES_OURS_TOKEN = "secret"
            GITHUB_TOKEN = "secret"
            B = { value = 'a\"b', relative = false }
            A = "1\n"
            [target.'cfg(unix)']
            runner = "sudo"
            rustflags = ["--cfg", "x"]
        "#;
        let mut reduced = for_building(config.parse().unwrap());
        assert_eq!(
            remove_secrets(&mut reduced),
            ["CARGO_REGISTRIES_OURS_TOKEN", "GITHUB_TOKEN"]
        );
        let expected = r#"env.A = "1\u000A"
env.B.relative = false
env.B.value = "a\\\"b"
http.timeout = 5
include = [{ optional = true, path = "more.toml" }]
registries.token.index = "sparse+https://example.invalid/"
target."cfg(unix)".rustflags = ["--cfg", "x"]
"#;
        assert_eq!(write(&reduced), expected);
        assert_eq!(expected.parse::<Table>().unwrap(), reduced);
    }
}
