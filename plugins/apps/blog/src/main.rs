//! Serves the blog as a program of its own.

use std::env;
use std::net::Ipv4Addr;

use tokio::net::TcpListener;

const DEFAULT_PORT: u16 = 3000;

#[tokio::main]
async fn main() -> replug_sdk::Result<()> {
    dotenvy::dotenv().ok();
    let port = match env::var("PORT") {
        Ok(port) => port.parse().map_err(|error| format!("PORT: {error}"))?,
        Err(_) => DEFAULT_PORT,
    };

    let app = blog::app().await?;
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, port)).await?;
    tracing::info!("listening on http://{}", listener.local_addr()?);
    axum::serve(listener, app).await?;
    Ok(())
}
