//! The HTTP interface.
//!
//! Every request takes the same path: `server` checks its access and reads its body, `router` finds
//! its entry in the table in `routes`, and that entry's handler answers.

mod access;
mod api;
mod bodies;
mod bus;
mod connections;
mod console;
mod encoding;
mod error;
mod events;
mod listener;
mod listeners;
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

pub use access::Access;
pub use api::Api;
pub use listeners::Listeners;
pub use server::serve;
