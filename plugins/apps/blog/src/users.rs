//! Accounts: registering, logging in and out, and changing one's own details.

use axum::extract::State;
use axum::http::StatusCode;
use axum::routing::{get, post, put};
use axum::{Json, Router};
use serde::{Deserialize, Serialize};
use sqlx::SqlitePool;
use time::OffsetDateTime;
use uuid::Uuid;

use crate::auth::{self, CurrentUser, Session};
use crate::error::{Error, Result};
use crate::extract::ValidJson;
use crate::validation::{Problems, Validate};
use crate::{AppState, password};

const MAX_BIO_LENGTH: usize = 500;

pub fn router() -> Router<AppState> {
    Router::new()
        .route("/users", post(register))
        .route("/login", post(log_in))
        .route("/logout", post(log_out))
        .route("/user", get(show).patch(update))
        .route("/user/password", put(change_password))
}

/// An account as its owner sees it. Others see a [`Profile`](crate::profiles::Profile).
#[derive(Debug, Serialize)]
struct User {
    id: Uuid,
    username: String,
    email: String,
    bio: String,
    image: Option<String>,
    #[serde(with = "time::serde::rfc3339")]
    created_at: OffsetDateTime,
}

#[derive(Serialize)]
struct LoggedIn {
    user: User,
    #[serde(flatten)]
    session: Session,
}

#[derive(Deserialize)]
struct Registration {
    username: String,
    email: String,
    password: String,
}

impl Validate for Registration {
    fn validate(&self, problems: &mut Problems) {
        problems.username("username", &self.username);
        problems.email("email", &self.email);
        problems.password("password", &self.password);
    }
}

#[derive(Deserialize)]
struct Credentials {
    email: String,
    password: String,
}

impl Validate for Credentials {
    fn validate(&self, problems: &mut Problems) {
        problems.email("email", &self.email);
    }
}

/// A field that is left out keeps its value. An empty `image` removes the picture.
#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
struct UserChanges {
    username: Option<String>,
    email: Option<String>,
    bio: Option<String>,
    image: Option<String>,
}

impl Validate for UserChanges {
    fn validate(&self, problems: &mut Problems) {
        if let Some(username) = &self.username {
            problems.username("username", username);
        }
        if let Some(email) = &self.email {
            problems.email("email", email);
        }
        if let Some(bio) = &self.bio {
            problems.length("bio", bio, 0..=MAX_BIO_LENGTH);
        }
        if let Some(image) = self.image.as_deref().filter(|image| !image.is_empty()) {
            problems.url("image", image);
        }
    }
}

#[derive(Deserialize)]
struct PasswordChange {
    current_password: String,
    new_password: String,
}

impl Validate for PasswordChange {
    fn validate(&self, problems: &mut Problems) {
        problems.password("new_password", &self.new_password);
    }
}

async fn register(
    State(state): State<AppState>,
    ValidJson(new): ValidJson<Registration>,
) -> Result<(StatusCode, Json<LoggedIn>)> {
    let id = Uuid::new_v4();
    let password_hash = password::hash(new.password).await?;
    let now = OffsetDateTime::now_utc();
    sqlx::query!(
        "INSERT INTO users (id, username, email, password_hash, created_at)
         VALUES (?, ?, ?, ?, ?)",
        id,
        new.username,
        new.email,
        password_hash,
        now,
    )
    .execute(&state.db)
    .await
    .map_err(explain_conflict)?;
    tracing::info!(username = new.username, "registered a user");

    let session = auth::start_session(&state, id).await?;
    let user = find(&state.db, id).await?;
    Ok((StatusCode::CREATED, Json(LoggedIn { user, session })))
}

async fn log_in(
    State(state): State<AppState>,
    ValidJson(credentials): ValidJson<Credentials>,
) -> Result<Json<LoggedIn>> {
    let account = sqlx::query!(
        r#"SELECT id AS "id: Uuid", password_hash FROM users WHERE email = ?"#,
        credentials.email,
    )
    .fetch_optional(&state.db)
    .await?;

    let (id, stored) = account.map(|row| (row.id, row.password_hash)).unzip();
    let matches = password::verify(credentials.password, stored.flatten()).await?;
    let id = id.filter(|_| matches).ok_or(Error::WrongCredentials)?;

    let session = auth::start_session(&state, id).await?;
    let user = find(&state.db, id).await?;
    Ok(Json(LoggedIn { user, session }))
}

async fn log_out(State(state): State<AppState>, user: CurrentUser) -> Result<StatusCode> {
    user.end_session(&state.db).await?;
    Ok(StatusCode::NO_CONTENT)
}

async fn show(State(state): State<AppState>, user: CurrentUser) -> Result<Json<User>> {
    find(&state.db, user.id).await.map(Json)
}

async fn update(
    State(state): State<AppState>,
    user: CurrentUser,
    ValidJson(changes): ValidJson<UserChanges>,
) -> Result<Json<User>> {
    sqlx::query!(
        "UPDATE users
         SET username = coalesce(?, username),
             email = coalesce(?, email),
             bio = coalesce(?, bio),
             image = nullif(coalesce(?, image), '')
         WHERE id = ?",
        changes.username,
        changes.email,
        changes.bio,
        changes.image,
        user.id,
    )
    .execute(&state.db)
    .await
    .map_err(explain_conflict)?;
    find(&state.db, user.id).await.map(Json)
}

/// Also ends the user's other sessions, in case the old password had leaked.
async fn change_password(
    State(state): State<AppState>,
    user: CurrentUser,
    ValidJson(change): ValidJson<PasswordChange>,
) -> Result<StatusCode> {
    let stored = sqlx::query_scalar!("SELECT password_hash FROM users WHERE id = ?", user.id)
        .fetch_one(&state.db)
        .await?;
    if !password::verify(change.current_password, stored).await? {
        return Err(Error::invalid("current_password", "is wrong"));
    }
    let password_hash = password::hash(change.new_password).await?;

    let mut transaction = state.db.begin().await?;
    sqlx::query!(
        "UPDATE users SET password_hash = ? WHERE id = ?",
        password_hash,
        user.id,
    )
    .execute(&mut *transaction)
    .await?;
    user.end_other_sessions(&mut transaction).await?;
    transaction.commit().await?;
    Ok(StatusCode::NO_CONTENT)
}

async fn find(db: &SqlitePool, id: Uuid) -> Result<User> {
    sqlx::query_as!(
        User,
        r#"SELECT id AS "id: Uuid", username, email, bio, image, created_at
           FROM users WHERE id = ?"#,
        id,
    )
    .fetch_optional(db)
    .await?
    .ok_or(Error::NotFound("user"))
}

/// Names the field that broke a `UNIQUE` constraint. SQLite gives that only in its message.
fn explain_conflict(error: sqlx::Error) -> Error {
    match error.as_database_error() {
        Some(cause) if cause.is_unique_violation() => {
            if cause.message().contains("users.email") {
                Error::Taken("email")
            } else {
                Error::Taken("username")
            }
        }
        _ => error.into(),
    }
}
