//! What a release has promised.

pub mod formats;
mod released_api;
mod released_sdk;
