//! The public side of an account, and who follows whom.

use axum::extract::State;
use axum::routing::{get, put};
use axum::{Json, Router};
use serde::Serialize;
use sqlx::SqlitePool;
use time::OffsetDateTime;
use uuid::Uuid;

use crate::AppState;
use crate::auth::{CurrentUser, Viewer};
use crate::error::{Error, Result};
use crate::extract::{Path, Query};
use crate::paging::{Page, Paging};

pub fn router() -> Router<AppState> {
    Router::new()
        .route("/profiles/{username}", get(show))
        .route("/profiles/{username}/follow", put(follow).delete(unfollow))
        .route("/profiles/{username}/followers", get(followers))
}

#[derive(Debug, Serialize)]
pub struct Profile {
    #[serde(skip)]
    pub id: Uuid,
    pub username: String,
    pub bio: String,
    pub image: Option<String>,
    #[serde(with = "time::serde::rfc3339")]
    pub joined_at: OffsetDateTime,
    pub followers: i64,
    /// Whether the caller follows this user.
    pub following: bool,
}

/// As much of a profile as goes beside an article or a comment.
#[derive(Debug, Serialize)]
pub struct Author {
    pub username: String,
    pub image: Option<String>,
}

pub async fn find(db: &SqlitePool, username: &str, viewer: Option<Uuid>) -> Result<Profile> {
    sqlx::query_as!(
        Profile,
        r#"SELECT id AS "id: Uuid", username, bio, image, created_at AS joined_at,
                  (SELECT count(*) FROM follows WHERE followed_id = users.id) AS "followers!: i64",
                  EXISTS (SELECT 1 FROM follows WHERE followed_id = users.id AND follower_id = ?)
                      AS "following!: bool"
           FROM users WHERE username = ?"#,
        viewer,
        username,
    )
    .fetch_optional(db)
    .await?
    .ok_or(Error::NotFound("user"))
}

async fn show(
    State(state): State<AppState>,
    Viewer(viewer): Viewer,
    Path(username): Path<String>,
) -> Result<Json<Profile>> {
    find(&state.db, &username, viewer).await.map(Json)
}

async fn follow(
    State(state): State<AppState>,
    user: CurrentUser,
    Path(username): Path<String>,
) -> Result<Json<Profile>> {
    let profile = find(&state.db, &username, None).await?;
    if profile.id == user.id {
        return Err(Error::Forbidden("you cannot follow yourself"));
    }
    sqlx::query!(
        "INSERT INTO follows (follower_id, followed_id) VALUES (?, ?) ON CONFLICT DO NOTHING",
        user.id,
        profile.id,
    )
    .execute(&state.db)
    .await?;
    find(&state.db, &username, Some(user.id)).await.map(Json)
}

async fn unfollow(
    State(state): State<AppState>,
    user: CurrentUser,
    Path(username): Path<String>,
) -> Result<Json<Profile>> {
    sqlx::query!(
        "DELETE FROM follows
         WHERE follower_id = ? AND followed_id = (SELECT id FROM users WHERE username = ?)",
        user.id,
        username,
    )
    .execute(&state.db)
    .await?;
    find(&state.db, &username, Some(user.id)).await.map(Json)
}

async fn followers(
    State(state): State<AppState>,
    Path(username): Path<String>,
    Query(paging): Query<Paging>,
) -> Result<Json<Page<Author>>> {
    let profile = find(&state.db, &username, None).await?;
    let (limit, offset) = paging.limit_and_offset();
    let followers = sqlx::query_as!(
        Author,
        "SELECT username, image
         FROM follows JOIN users ON users.id = follows.follower_id
         WHERE followed_id = ?
         ORDER BY username LIMIT ? OFFSET ?",
        profile.id,
        limit,
        offset,
    )
    .fetch_all(&state.db)
    .await?;
    Ok(Json(Page::new(followers, paging, profile.followers)))
}
