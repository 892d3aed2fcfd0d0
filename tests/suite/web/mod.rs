//! Plugins' own web routes.

mod slow_readers;
mod web_router;
pub mod web_routes;
