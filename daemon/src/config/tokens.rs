//! The `[[token]]` tables: tokens that may do less than all.

use super::credentials::Token;
use anyhow::{Context, Result, bail};
use std::path::{Path, PathBuf};
use std::str::FromStr;
use wildmatch::WildMatch;

/// What the log calls the token of `--token-file` or `REPLUG_TOKEN`.
const MAIN: &str = "main";

/// One table of the config.
#[derive(Clone)]
pub struct TokenTable {
    pub name: String,
    pub file: PathBuf,
    pub allow: Vec<Permission>,
}

#[derive(Clone)]
pub enum Permission {
    /// Calls of the commands that match the second pattern, on the plugins that match the first.
    Call(WildMatch, WildMatch),
    Read,
    Metrics,
    /// Everything.
    Admin,
}

/// What a request needs.
#[derive(Clone, Copy)]
pub enum Need<'a> {
    /// With no plugin, it is for the command on all of them.
    Call {
        plugin: Option<&'a str>,
        command: &'a str,
    },
    Read,
    Metrics,
    Admin,
}

/// A token, and what it allows.
pub struct Grant {
    pub name: String,
    pub token: Token,
    allow: Vec<Permission>,
}

impl FromStr for Permission {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let call = text
            .strip_prefix("call:")
            .map(|what| what.split_once('/').unwrap_or((what, "*")));
        match (text, call) {
            ("read", _) => Ok(Self::Read),
            ("metrics", _) => Ok(Self::Metrics),
            ("admin", _) => Ok(Self::Admin),
            (_, Some((plugin, command)))
                if !plugin.is_empty() && !command.is_empty() && !text.contains(' ') =>
            {
                Ok(Self::Call(WildMatch::new(plugin), WildMatch::new(command)))
            }
            _ => Err(format!(
                "{text:?} is none of: read, metrics, admin, call:PLUGIN, call:PLUGIN/COMMAND"
            )),
        }
    }
}

impl Permission {
    fn meets(&self, need: Need<'_>) -> bool {
        match (self, need) {
            (Self::Admin, _) | (Self::Read, Need::Read) | (Self::Metrics, Need::Metrics) => true,
            (
                Self::Call(plugins, commands),
                Need::Call {
                    plugin: Some(plugin),
                    command,
                },
            ) => plugins.matches(plugin) && commands.matches(command),
            // A fan-out's command is a pattern itself, which may match more than it looks like.
            (Self::Call(plugins, commands), Need::Call { plugin: None, .. }) => {
                plugins.pattern() == "*" && commands.pattern() == "*"
            }
            _ => false,
        }
    }
}

impl std::fmt::Display for Need<'_> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Call {
                plugin: Some(plugin),
                command,
            } => write!(f, "call:{plugin}/{command}"),
            Self::Call { plugin: None, .. } => f.write_str("call:*"),
            Self::Read => f.write_str("read"),
            Self::Metrics => f.write_str("metrics"),
            Self::Admin => f.write_str("admin"),
        }
    }
}

impl Grant {
    /// Reads the main token, if there is one, and those of the tables.
    pub fn load_all(main: Option<&Path>, tables: &[TokenTable]) -> Result<Vec<Self>> {
        let main = Token::load(main)?.map(|token| Self {
            name: MAIN.into(),
            token,
            allow: vec![Permission::Admin],
        });
        let mut all = Vec::from_iter(main);
        for TokenTable { name, file, allow } in tables {
            let token = Token::read(file).with_context(|| format!("the token {name}"))?;
            if all.iter().any(|other| other.name == *name) {
                bail!("two tokens are called {name}: rename one");
            }
            if let Some(other) = all
                .iter()
                .find(|other| other.token.header() == token.header())
            {
                bail!(
                    "the tokens {} and {name} are the same: give each its own",
                    other.name
                );
            }
            all.push(Self {
                name: name.clone(),
                token,
                allow: allow.clone(),
            });
        }
        Ok(all)
    }

    pub fn allows(&self, need: Need<'_>) -> bool {
        self.allow.iter().any(|permission| permission.meets(need))
    }
}
