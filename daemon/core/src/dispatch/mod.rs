//! Takes each call and each event to the version of its plugin that serves.
//!
//! The `registry` finds the plugin's `slot`. Its `gate` gives a lease on the serving `generation`,
//! which keeps that loaded until the call returns. An asynchronous call then runs on a thread of
//! the `call_executor`. What a plugin asks in return arrives at `host_calls`.
//!
//! `lifecycle` has how a generation is loaded, started, looked after and shut down.

pub(crate) mod call_executor;
pub(crate) mod delivery;
pub(crate) mod environment;
pub(crate) mod gate;
pub(crate) mod generation;
pub(crate) mod health;
pub(crate) mod host_calls;
pub(crate) mod intercept;
mod job;
pub(crate) mod lifecycle;
pub(crate) mod limiter;
pub(crate) mod registry;
pub(crate) mod results;
pub(crate) mod returning;
mod routes;
mod schedules;
pub(crate) mod slot;
pub(crate) mod tally;
mod trial;
mod waiting;
mod web;
