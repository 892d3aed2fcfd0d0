---
[dependencies]
axum = { version = "0.8", default-features = false, features = ["form", "json"] }
tokio = { version = "1", features = ["rt-multi-thread"] }
---
//! The `#[router]` of replug 0.1.1.

use axum::extract::{Extension, Path};
use axum::{Router, http::HeaderMap, routing::get};
use replug_sdk::prelude::*;

async fn greet(Path(name): Path<String>, peer: Extension<std::net::IpAddr>, headers: HeaderMap) -> String {
    format!("{name} {} {:?}", peer.0, headers["x-forwarded-prefix"])
}

#[router]
async fn app() -> Result<Router> {
    Ok(Router::new().route("/{name}", get(greet)))
}
