//! Marking an article as a favourite. Both routes are safe to repeat.

use axum::extract::State;
use axum::routing::put;
use axum::{Json, Router};

use crate::AppState;
use crate::articles::{self, Article};
use crate::auth::CurrentUser;
use crate::error::Result;
use crate::extract::Path;

pub fn router() -> Router<AppState> {
    Router::new().route("/articles/{slug}/favourite", put(add).delete(remove))
}

async fn add(
    State(state): State<AppState>,
    user: CurrentUser,
    Path(slug): Path<String>,
) -> Result<Json<Article>> {
    let article_id = articles::id_of(&state.db, &slug).await?;
    sqlx::query!(
        "INSERT INTO favourites (article_id, user_id) VALUES (?, ?) ON CONFLICT DO NOTHING",
        article_id,
        user.id,
    )
    .execute(&state.db)
    .await?;
    let article = articles::find(&state.db, &slug, Some(user.id)).await?;
    Ok(Json(article))
}

async fn remove(
    State(state): State<AppState>,
    user: CurrentUser,
    Path(slug): Path<String>,
) -> Result<Json<Article>> {
    let article_id = articles::id_of(&state.db, &slug).await?;
    sqlx::query!(
        "DELETE FROM favourites WHERE article_id = ? AND user_id = ?",
        article_id,
        user.id,
    )
    .execute(&state.db)
    .await?;
    let article = articles::find(&state.db, &slug, Some(user.id)).await?;
    Ok(Json(article))
}
