//! The HTTP interface.
//!
//! `server` speaks HTTP, and gives each request to `answer`. For the API, that finds the request's
//! entry in the table in `routes`, checks its access, reads its body and runs the entry's handler.
//! For the `--web` listener, it has `web` pass the request on to a plugin, and under
//! `replug dev`, `live` keeps its pages up to date.

mod access;
mod answer;
mod api;
mod audit;
mod bus;
mod command_schemas;
mod connections;
mod console;
mod encoding;
mod error;
mod events;
mod host;
mod listener;
mod listeners;
mod live;
mod metrics;
mod openapi;
mod plugins;
mod request;
mod router;
mod routes;
mod server;
mod status;
mod stop;
mod transport;
mod tunnel;
mod type_schema;
mod web;

pub use access::Access;
pub use answer::Role;
pub use api::Api;
pub use listeners::Listeners;
pub use live::LivePages;
pub use server::{default_max_connections, serve};
