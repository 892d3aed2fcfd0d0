//! Articles: writing, changing, finding and listing them.

use axum::extract::State;
use axum::http::StatusCode;
use axum::routing::get;
use axum::{Json, Router};
use serde::{Deserialize, Serialize};
use sqlx::SqlitePool;
use time::OffsetDateTime;
use uuid::Uuid;

use crate::auth::{CurrentUser, Viewer};
use crate::error::{Error, Result};
use crate::extract::{Path, Query, ValidJson};
use crate::paging::{Page, Paging};
use crate::profiles::Author;
use crate::validation::{Problems, Validate};
use crate::{AppState, slug, tags};

const MAX_TITLE_LENGTH: usize = 120;
const MAX_SUMMARY_LENGTH: usize = 300;
const MAX_BODY_LENGTH: usize = 100_000;
const WORDS_PER_MINUTE: usize = 200;

pub fn router() -> Router<AppState> {
    Router::new()
        .route("/articles", get(list).post(create))
        .route("/articles/{slug}", get(show).patch(update).delete(remove))
        .route("/feed", get(feed))
}

#[derive(Debug, Serialize)]
pub struct Article {
    #[serde(skip)]
    pub id: i64,
    pub slug: String,
    pub title: String,
    pub summary: String,
    pub body: String,
    pub tags: Vec<String>,
    pub author: Author,
    pub reading_minutes: usize,
    pub favourites: i64,
    /// Whether this is one of the caller's favourites.
    pub favourited: bool,
    #[serde(with = "time::serde::rfc3339")]
    pub created_at: OffsetDateTime,
    #[serde(with = "time::serde::rfc3339")]
    pub updated_at: OffsetDateTime,
}

/// An [`Article`] as the database returns it.
struct ArticleRow {
    id: i64,
    slug: String,
    title: String,
    summary: String,
    body: String,
    created_at: OffsetDateTime,
    updated_at: OffsetDateTime,
    username: String,
    image: Option<String>,
    tags: Option<String>,
    favourites: i64,
    favourited: bool,
}

impl From<ArticleRow> for Article {
    fn from(row: ArticleRow) -> Self {
        let words = row.body.split_whitespace().count();
        Self {
            id: row.id,
            slug: row.slug,
            title: row.title,
            summary: row.summary,
            body: row.body,
            tags: row.tags.as_deref().map(tags::split).unwrap_or_default(),
            author: Author {
                username: row.username,
                image: row.image,
            },
            reading_minutes: words.div_ceil(WORDS_PER_MINUTE),
            favourites: row.favourites,
            favourited: row.favourited,
            created_at: row.created_at,
            updated_at: row.updated_at,
        }
    }
}

/// Narrows a list to the articles that meet every condition given.
#[derive(Debug, Default, Deserialize)]
pub struct Filter {
    pub tag: Option<String>,
    pub author: Option<String>,
    pub favourited_by: Option<String>,
    /// Text to look for in the title and the summary.
    pub search: Option<String>,
    /// Only the feed sets this: a client cannot.
    #[serde(skip)]
    pub followed_by: Option<Uuid>,
}

#[derive(Debug, Deserialize)]
struct NewArticle {
    title: String,
    #[serde(default)]
    summary: String,
    body: String,
    #[serde(default)]
    tags: Vec<String>,
}

impl Validate for NewArticle {
    fn validate(&self, problems: &mut Problems) {
        problems.text("title", &self.title, MAX_TITLE_LENGTH);
        problems.length("summary", &self.summary, 0..=MAX_SUMMARY_LENGTH);
        problems.text("body", &self.body, MAX_BODY_LENGTH);
        tags::validate(&self.tags, problems);
    }
}

/// A field that is left out keeps its value. The slug never changes, so that links go on working.
#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
struct ArticleChanges {
    title: Option<String>,
    summary: Option<String>,
    body: Option<String>,
    tags: Option<Vec<String>>,
}

impl Validate for ArticleChanges {
    fn validate(&self, problems: &mut Problems) {
        if let Some(title) = &self.title {
            problems.text("title", title, MAX_TITLE_LENGTH);
        }
        if let Some(summary) = &self.summary {
            problems.length("summary", summary, 0..=MAX_SUMMARY_LENGTH);
        }
        if let Some(body) = &self.body {
            problems.text("body", body, MAX_BODY_LENGTH);
        }
        if let Some(tags) = &self.tags {
            tags::validate(tags, problems);
        }
    }
}

async fn list(
    State(state): State<AppState>,
    Viewer(viewer): Viewer,
    Query(filter): Query<Filter>,
    Query(paging): Query<Paging>,
) -> Result<Json<Page<Article>>> {
    search(&state.db, &filter, paging, viewer).await.map(Json)
}

/// The articles of those whom the caller follows.
async fn feed(
    State(state): State<AppState>,
    user: CurrentUser,
    Query(paging): Query<Paging>,
) -> Result<Json<Page<Article>>> {
    let filter = Filter {
        followed_by: Some(user.id),
        ..Filter::default()
    };
    let page = search(&state.db, &filter, paging, Some(user.id)).await?;
    Ok(Json(page))
}

async fn show(
    State(state): State<AppState>,
    Viewer(viewer): Viewer,
    Path(slug): Path<String>,
) -> Result<Json<Article>> {
    find(&state.db, &slug, viewer).await.map(Json)
}

async fn create(
    State(state): State<AppState>,
    user: CurrentUser,
    ValidJson(new): ValidJson<NewArticle>,
) -> Result<(StatusCode, Json<Article>)> {
    let title = new.title.trim();
    let now = OffsetDateTime::now_utc();
    let plain_slug = slug::from_title(title);
    let mut slug = plain_slug.clone();

    let mut transaction = state.db.begin().await?;
    let id = loop {
        let result = sqlx::query!(
            "INSERT INTO articles (author_id, slug, title, summary, body, created_at, updated_at)
             VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?6)
             ON CONFLICT (slug) DO NOTHING",
            user.id,
            slug,
            title,
            new.summary,
            new.body,
            now,
        )
        .execute(&mut *transaction)
        .await?;
        if result.rows_affected() == 1 {
            break result.last_insert_rowid();
        }
        slug = slug::with_random_suffix(&plain_slug);
    };
    tags::replace(&mut transaction, id, &new.tags).await?;
    transaction.commit().await?;
    tracing::info!(slug, "published an article");

    let article = find(&state.db, &slug, Some(user.id)).await?;
    Ok((StatusCode::CREATED, Json(article)))
}

async fn update(
    State(state): State<AppState>,
    user: CurrentUser,
    Path(slug): Path<String>,
    ValidJson(changes): ValidJson<ArticleChanges>,
) -> Result<Json<Article>> {
    let id = own_id(&state.db, &slug, &user).await?;
    let title = changes.title.as_deref().map(str::trim);
    let now = OffsetDateTime::now_utc();

    let mut transaction = state.db.begin().await?;
    sqlx::query!(
        "UPDATE articles
         SET title = coalesce(?, title),
             summary = coalesce(?, summary),
             body = coalesce(?, body),
             updated_at = ?
         WHERE id = ?",
        title,
        changes.summary,
        changes.body,
        now,
        id,
    )
    .execute(&mut *transaction)
    .await?;
    if let Some(tags) = &changes.tags {
        tags::replace(&mut transaction, id, tags).await?;
    }
    transaction.commit().await?;

    find(&state.db, &slug, Some(user.id)).await.map(Json)
}

/// The article's tags, favourites and comments go with it.
async fn remove(
    State(state): State<AppState>,
    user: CurrentUser,
    Path(slug): Path<String>,
) -> Result<StatusCode> {
    let id = own_id(&state.db, &slug, &user).await?;
    sqlx::query!("DELETE FROM articles WHERE id = ?", id)
        .execute(&state.db)
        .await?;
    tracing::info!(slug, "deleted an article");
    Ok(StatusCode::NO_CONTENT)
}

pub async fn find(db: &SqlitePool, slug: &str, viewer: Option<Uuid>) -> Result<Article> {
    let row = sqlx::query_as!(
        ArticleRow,
        r#"SELECT a.id, a.slug, a.title, a.summary, a.body, a.created_at, a.updated_at,
                  u.username, u.image,
                  (SELECT group_concat(tag) FROM article_tags WHERE article_id = a.id)
                      AS "tags?: String",
                  (SELECT count(*) FROM favourites WHERE article_id = a.id) AS "favourites!: i64",
                  EXISTS (SELECT 1 FROM favourites WHERE article_id = a.id AND user_id = ?)
                      AS "favourited!: bool"
           FROM articles a JOIN users u ON u.id = a.author_id
           WHERE a.slug = ?"#,
        viewer,
        slug,
    )
    .fetch_optional(db)
    .await?;
    row.map(Article::from).ok_or(Error::NotFound("article"))
}

/// One page of the articles that pass a filter, the newest first.
pub async fn search(
    db: &SqlitePool,
    filter: &Filter,
    paging: Paging,
    viewer: Option<Uuid>,
) -> Result<Page<Article>> {
    let tag = filter.tag.as_deref().map(tags::normalise);
    let (limit, offset) = paging.limit_and_offset();

    // A checked query must be one literal, so the two below repeat their conditions.
    let total = sqlx::query_scalar!(
        "SELECT count(*)
         FROM articles a JOIN users u ON u.id = a.author_id
         WHERE (?1 IS NULL OR a.id IN (SELECT article_id FROM article_tags WHERE tag = ?1))
           AND (?2 IS NULL OR u.username = ?2)
           AND (?3 IS NULL OR a.id IN (
               SELECT article_id FROM favourites JOIN users fan ON fan.id = user_id
               WHERE fan.username = ?3))
           AND (?4 IS NULL OR instr(lower(a.title || ' ' || a.summary), lower(?4)) > 0)
           AND (?5 IS NULL OR u.id IN (SELECT followed_id FROM follows WHERE follower_id = ?5))",
        tag,
        filter.author,
        filter.favourited_by,
        filter.search,
        filter.followed_by,
    )
    .fetch_one(db)
    .await?;

    let rows = sqlx::query_as!(
        ArticleRow,
        r#"SELECT a.id, a.slug, a.title, a.summary, a.body, a.created_at, a.updated_at,
                  u.username, u.image,
                  (SELECT group_concat(tag) FROM article_tags WHERE article_id = a.id)
                      AS "tags?: String",
                  (SELECT count(*) FROM favourites WHERE article_id = a.id) AS "favourites!: i64",
                  EXISTS (SELECT 1 FROM favourites WHERE article_id = a.id AND user_id = ?6)
                      AS "favourited!: bool"
           FROM articles a JOIN users u ON u.id = a.author_id
           WHERE (?1 IS NULL OR a.id IN (SELECT article_id FROM article_tags WHERE tag = ?1))
             AND (?2 IS NULL OR u.username = ?2)
             AND (?3 IS NULL OR a.id IN (
                 SELECT article_id FROM favourites JOIN users fan ON fan.id = user_id
                 WHERE fan.username = ?3))
             AND (?4 IS NULL OR instr(lower(a.title || ' ' || a.summary), lower(?4)) > 0)
             AND (?5 IS NULL OR u.id IN (SELECT followed_id FROM follows WHERE follower_id = ?5))
           ORDER BY a.id DESC LIMIT ?7 OFFSET ?8"#,
        tag,
        filter.author,
        filter.favourited_by,
        filter.search,
        filter.followed_by,
        viewer,
        limit,
        offset,
    )
    .fetch_all(db)
    .await?;

    let articles = rows.into_iter().map(Article::from).collect();
    Ok(Page::new(articles, paging, total))
}

/// The id by which other tables refer to an article.
pub async fn id_of(db: &SqlitePool, slug: &str) -> Result<i64> {
    sqlx::query_scalar!("SELECT id FROM articles WHERE slug = ?", slug)
        .fetch_optional(db)
        .await?
        .ok_or(Error::NotFound("article"))
}

/// As [`id_of`], but only for the article's author.
async fn own_id(db: &SqlitePool, slug: &str, user: &CurrentUser) -> Result<i64> {
    let article = sqlx::query!(
        r#"SELECT id, author_id AS "author_id: Uuid" FROM articles WHERE slug = ?"#,
        slug,
    )
    .fetch_optional(db)
    .await?
    .ok_or(Error::NotFound("article"))?;
    if article.author_id != user.id {
        return Err(Error::Forbidden("only its author may change an article"));
    }
    Ok(article.id)
}
