//! Tags. A tag exists for as long as some article has it.

use std::collections::BTreeSet;

use axum::extract::State;
use axum::routing::get;
use axum::{Json, Router};
use serde::Serialize;
use sqlx::{SqliteConnection, SqlitePool};

use crate::AppState;
use crate::error::Result;
use crate::validation::Problems;

const MAX_TAGS_PER_ARTICLE: usize = 8;
const MAX_TAG_LENGTH: usize = 24;
const MAX_LISTED: i64 = 100;

pub fn router() -> Router<AppState> {
    Router::new().route("/tags", get(list))
}

#[derive(Debug, Serialize)]
pub struct Tag {
    pub name: String,
    pub articles: i64,
}

/// The tags that most articles have, in that order.
pub async fn popular(db: &SqlitePool, limit: i64) -> Result<Vec<Tag>> {
    let tags = sqlx::query_as!(
        Tag,
        r#"SELECT tag AS "name!", count(*) AS "articles!: i64"
           FROM article_tags
           GROUP BY tag ORDER BY count(*) DESC, tag LIMIT ?"#,
        limit,
    )
    .fetch_all(db)
    .await?;
    Ok(tags)
}

/// Gives an article these tags in place of those that it had.
pub async fn replace(db: &mut SqliteConnection, article_id: i64, tags: &[String]) -> Result<()> {
    sqlx::query!("DELETE FROM article_tags WHERE article_id = ?", article_id)
        .execute(&mut *db)
        .await?;

    let tags: BTreeSet<_> = tags.iter().map(|tag| normalise(tag)).collect();
    for tag in tags {
        sqlx::query!(
            "INSERT INTO article_tags (article_id, tag) VALUES (?, ?)",
            article_id,
            tag,
        )
        .execute(&mut *db)
        .await?;
    }
    Ok(())
}

/// The form in which a tag is stored and compared.
pub fn normalise(tag: &str) -> String {
    tag.trim().to_ascii_lowercase()
}

/// Reads what SQL's `group_concat` has made of an article's tags. No tag has a comma.
pub fn split(joined: &str) -> Vec<String> {
    let mut tags: Vec<_> = joined.split_terminator(',').map(str::to_owned).collect();
    tags.sort();
    tags
}

pub fn validate(tags: &[String], problems: &mut Problems) {
    if tags.len() > MAX_TAGS_PER_ARTICLE {
        problems.add("tags", format!("must be at most {MAX_TAGS_PER_ARTICLE}"));
        return;
    }
    for tag in tags.iter().map(|tag| tag.trim()) {
        problems.text("tags", tag, MAX_TAG_LENGTH);
        if !tag.chars().all(|c| c.is_ascii_alphanumeric() || c == '-') {
            problems.add("tags", "may have only ASCII letters, digits and -");
        }
    }
}

async fn list(State(state): State<AppState>) -> Result<Json<Vec<Tag>>> {
    popular(&state.db, MAX_LISTED).await.map(Json)
}
