//! A multi-user blog: a JSON API under `/api`, and a few pages for readers.
//!
//! sqlx checks each query against the database while compiling, so make that first:
//!
//! ```sh
//! sqlite3 blog.db < schema.sql
//! cargo run
//! ```

mod articles;
mod auth;
mod comments;
mod config;
mod error;
mod extract;
mod favourites;
mod health;
mod html;
mod pages;
mod paging;
mod password;
mod profiles;
mod slug;
mod tags;
mod users;
mod validation;

use axum::Router;
use sqlx::SqlitePool;
use sqlx::sqlite::{SqliteConnectOptions, SqlitePoolOptions};
use tower_http::trace::TraceLayer;
use tracing_subscriber::EnvFilter;

use crate::config::Config;
use crate::error::Error;

/// What every handler can reach. Clones share the pool.
#[derive(Clone)]
struct AppState {
    db: SqlitePool,
    config: Config,
}

/// Connects to the database that `DATABASE_URL` names, and builds the whole application.
#[replug_sdk::router]
pub async fn app() -> replug_sdk::Result<axum::Router> {
    let filter = EnvFilter::try_from_default_env().unwrap_or_else(|_| EnvFilter::new("info"));
    tracing_subscriber::fmt()
        .with_env_filter(filter)
        .try_init()
        .ok();

    let config = Config::from_env()?;
    let db = connect(&config).await?;

    Ok(Router::new()
        .merge(pages::router())
        .nest("/api", api())
        .layer(TraceLayer::new_for_http())
        .with_state(AppState { db, config }))
}

fn api() -> Router<AppState> {
    Router::new()
        .merge(health::router())
        .merge(users::router())
        .merge(profiles::router())
        .merge(articles::router())
        .merge(favourites::router())
        .merge(comments::router())
        .merge(tags::router())
        .fallback(async || Error::NotFound("route"))
}

async fn connect(config: &Config) -> sqlx::Result<SqlitePool> {
    let options = config
        .database_url
        .parse::<SqliteConnectOptions>()?
        .foreign_keys(true);
    SqlitePoolOptions::new()
        .max_connections(config.max_connections.get())
        .connect_with(options)
        .await
}
