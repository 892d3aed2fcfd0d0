//! Settings, which come from the environment.

use std::env::{self, VarError};
use std::fmt::Display;
use std::num::NonZero;
use std::str::FromStr;

use time::Duration;

const DEFAULT_MAX_CONNECTIONS: NonZero<u32> = NonZero::new(5).unwrap();
const DEFAULT_SESSION_DAYS: u16 = 30;

#[derive(Debug, Clone)]
pub struct Config {
    /// `DATABASE_URL`, such as `sqlite:blog.db`. It has no default.
    pub database_url: String,
    /// `DATABASE_CONNECTIONS`: the size of the pool.
    pub max_connections: NonZero<u32>,
    /// `SESSION_DAYS`: how long a login lasts.
    pub session_lifetime: Duration,
}

#[derive(Debug, thiserror::Error)]
pub enum ConfigError {
    #[error("the environment variable {0} is not set")]
    Missing(&'static str),
    #[error("the environment variable {name} is not valid: {reason}")]
    Invalid { name: &'static str, reason: String },
}

impl Config {
    pub fn from_env() -> Result<Self, ConfigError> {
        let session_days = optional("SESSION_DAYS")?.unwrap_or(DEFAULT_SESSION_DAYS);
        Ok(Self {
            database_url: required("DATABASE_URL")?,
            max_connections: optional("DATABASE_CONNECTIONS")?.unwrap_or(DEFAULT_MAX_CONNECTIONS),
            session_lifetime: Duration::days(session_days.into()),
        })
    }
}

fn required<T>(name: &'static str) -> Result<T, ConfigError>
where
    T: FromStr<Err: Display>,
{
    optional(name)?.ok_or(ConfigError::Missing(name))
}

fn optional<T>(name: &'static str) -> Result<Option<T>, ConfigError>
where
    T: FromStr<Err: Display>,
{
    let parsed = match env::var(name) {
        Ok(text) => text.parse::<T>().map_err(|error| error.to_string()),
        Err(VarError::NotPresent) => return Ok(None),
        Err(error) => Err(error.to_string()),
    };
    parsed
        .map(Some)
        .map_err(|reason| ConfigError::Invalid { name, reason })
}
