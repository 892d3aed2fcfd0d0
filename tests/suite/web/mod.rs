//! Plugins' own web routes.

mod addresses;
mod app;
mod as_axum;
mod slow_readers;
mod stream_limits;
mod stream_reloads;
mod web_router;
pub mod web_routes;
