//! Plain data and the rules that it obeys. Nothing here reads a file or starts a process.

pub(crate) mod context;
pub(crate) mod contributions;
pub(crate) mod deadline;
pub(crate) mod error;
pub(crate) mod executables;
pub(crate) mod health;
pub(crate) mod info;
pub(crate) mod json;
pub(crate) mod limits;
pub(crate) mod listed;
pub(crate) mod request_id;
pub(crate) mod response;
pub(crate) mod run_config;
pub(crate) mod schedule;
pub(crate) mod settings;
pub(crate) mod state;
pub(crate) mod time;
