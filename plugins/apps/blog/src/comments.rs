//! Comments on articles.

use axum::extract::State;
use axum::http::StatusCode;
use axum::routing::{delete, get};
use axum::{Json, Router};
use serde::{Deserialize, Serialize};
use sqlx::SqlitePool;
use time::OffsetDateTime;
use uuid::Uuid;

use crate::auth::CurrentUser;
use crate::error::{Error, Result};
use crate::extract::{Path, Query, ValidJson};
use crate::paging::{Page, Paging};
use crate::profiles::Author;
use crate::validation::{Problems, Validate};
use crate::{AppState, articles};

const MAX_BODY_LENGTH: usize = 2000;

pub fn router() -> Router<AppState> {
    Router::new()
        .route("/articles/{slug}/comments", get(list).post(create))
        .route("/articles/{slug}/comments/{id}", delete(remove))
}

#[derive(Debug, Serialize)]
pub struct Comment {
    pub id: i64,
    pub body: String,
    pub author: Author,
    #[serde(with = "time::serde::rfc3339")]
    pub created_at: OffsetDateTime,
}

#[derive(Debug, Deserialize)]
struct NewComment {
    body: String,
}

impl Validate for NewComment {
    fn validate(&self, problems: &mut Problems) {
        problems.text("body", &self.body, MAX_BODY_LENGTH);
    }
}

/// One page of an article's comments, the oldest first.
pub async fn on_article(db: &SqlitePool, article_id: i64, paging: Paging) -> Result<Page<Comment>> {
    let total = sqlx::query_scalar!(
        "SELECT count(*) FROM comments WHERE article_id = ?",
        article_id,
    )
    .fetch_one(db)
    .await?;

    let (limit, offset) = paging.limit_and_offset();
    let comments = sqlx::query!(
        "SELECT c.id, c.body, c.created_at, u.username, u.image
         FROM comments c JOIN users u ON u.id = c.author_id
         WHERE c.article_id = ?
         ORDER BY c.id LIMIT ? OFFSET ?",
        article_id,
        limit,
        offset,
    )
    .map(|row| Comment {
        id: row.id,
        body: row.body,
        author: Author {
            username: row.username,
            image: row.image,
        },
        created_at: row.created_at,
    })
    .fetch_all(db)
    .await?;
    Ok(Page::new(comments, paging, total))
}

async fn list(
    State(state): State<AppState>,
    Path(slug): Path<String>,
    Query(paging): Query<Paging>,
) -> Result<Json<Page<Comment>>> {
    let article_id = articles::id_of(&state.db, &slug).await?;
    on_article(&state.db, article_id, paging).await.map(Json)
}

async fn create(
    State(state): State<AppState>,
    user: CurrentUser,
    Path(slug): Path<String>,
    ValidJson(new): ValidJson<NewComment>,
) -> Result<(StatusCode, Json<Comment>)> {
    let article_id = articles::id_of(&state.db, &slug).await?;
    let author = sqlx::query_as!(
        Author,
        "SELECT username, image FROM users WHERE id = ?",
        user.id,
    )
    .fetch_one(&state.db)
    .await?;

    let created_at = OffsetDateTime::now_utc();
    let result = sqlx::query!(
        "INSERT INTO comments (article_id, author_id, body, created_at) VALUES (?, ?, ?, ?)",
        article_id,
        user.id,
        new.body,
        created_at,
    )
    .execute(&state.db)
    .await?;

    let comment = Comment {
        id: result.last_insert_rowid(),
        body: new.body,
        author,
        created_at,
    };
    Ok((StatusCode::CREATED, Json(comment)))
}

/// A comment can be deleted by whoever wrote it, and by whoever wrote the article.
async fn remove(
    State(state): State<AppState>,
    user: CurrentUser,
    Path((slug, id)): Path<(String, i64)>,
) -> Result<StatusCode> {
    let authors = sqlx::query!(
        r#"SELECT c.author_id AS "of_comment: Uuid", a.author_id AS "of_article: Uuid"
           FROM comments c JOIN articles a ON a.id = c.article_id
           WHERE c.id = ? AND a.slug = ?"#,
        id,
        slug,
    )
    .fetch_optional(&state.db)
    .await?
    .ok_or(Error::NotFound("comment"))?;
    if user.id != authors.of_comment && user.id != authors.of_article {
        return Err(Error::Forbidden("you may not delete this comment"));
    }

    sqlx::query!("DELETE FROM comments WHERE id = ?", id)
        .execute(&state.db)
        .await?;
    Ok(StatusCode::NO_CONTENT)
}
