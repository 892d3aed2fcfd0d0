//! Takes each command, event, web request and scheduled run to the version that serves.
//!
//! The `registry` finds the plugin's `slot`. `commands`, `delivery`, `web` and `schedules` all enter
//! that in one way, which gives a lease on the serving `generation` and runs the work on a thread of
//! the `call_executor`. An `async` command and a router's request are `tasks` in the plugin instead.
//! `lifecycle` has how one generation takes over from another, which may be `kept` for its streams.

pub(crate) mod bodies;
mod call_executor;
pub(crate) mod commands;
mod delivery;
pub(crate) mod environment;
mod gate;
pub(crate) mod generation;
pub(crate) mod intercept;
mod job;
mod kept;
pub(crate) mod lifecycle;
pub(crate) mod limiter;
pub(crate) mod registry;
pub(crate) mod resources;
pub(crate) mod results;
mod returning;
mod routes;
pub(crate) mod runs;
mod schedules;
pub(crate) mod slot;
mod tasks;
mod waiting;
pub(crate) mod web;
