//! Sessions, and the extractors that tell a handler who is calling.
//!
//! A client gets a token by registering or logging in, and sends it as
//! `Authorization: Bearer TOKEN`.

use axum::extract::FromRequestParts;
use axum::http::request::Parts;
use axum::http::{HeaderValue, header};
use serde::Serialize;
use sqlx::{SqliteConnection, SqlitePool};
use time::OffsetDateTime;
use uuid::Uuid;

use crate::AppState;
use crate::error::{Error, Result};

#[derive(Serialize)]
pub struct Session {
    pub token: Uuid,
    #[serde(with = "time::serde::rfc3339")]
    pub expires_at: OffsetDateTime,
}

/// Logs a user in, and clears away those of their sessions that have expired.
pub async fn start_session(state: &AppState, user_id: Uuid) -> Result<Session> {
    sqlx::query!(
        "DELETE FROM sessions WHERE user_id = ? AND unixepoch(expires_at) <= unixepoch()",
        user_id,
    )
    .execute(&state.db)
    .await?;

    let session = Session {
        token: Uuid::new_v4(),
        expires_at: OffsetDateTime::now_utc() + state.config.session_lifetime,
    };
    sqlx::query!(
        "INSERT INTO sessions (token, user_id, expires_at) VALUES (?, ?, ?)",
        session.token,
        user_id,
        session.expires_at,
    )
    .execute(&state.db)
    .await?;
    Ok(session)
}

/// The caller of a route that needs a login. Anyone else gets 401.
pub struct CurrentUser {
    pub id: Uuid,
    token: Uuid,
}

impl CurrentUser {
    pub async fn end_session(self, db: &SqlitePool) -> Result<()> {
        sqlx::query!("DELETE FROM sessions WHERE token = ?", self.token)
            .execute(db)
            .await?;
        Ok(())
    }

    /// Logs the user out everywhere but here.
    pub async fn end_other_sessions(&self, db: &mut SqliteConnection) -> Result<()> {
        sqlx::query!(
            "DELETE FROM sessions WHERE user_id = ? AND token <> ?",
            self.id,
            self.token,
        )
        .execute(db)
        .await?;
        Ok(())
    }
}

impl FromRequestParts<AppState> for CurrentUser {
    type Rejection = Error;

    async fn from_request_parts(parts: &mut Parts, state: &AppState) -> Result<Self> {
        let token = parts
            .headers
            .get(header::AUTHORIZATION)
            .and_then(bearer_token)
            .ok_or(Error::Unauthenticated)?;
        let id = sqlx::query_scalar!(
            r#"SELECT user_id AS "user_id: Uuid" FROM sessions
               WHERE token = ? AND unixepoch(expires_at) > unixepoch()"#,
            token,
        )
        .fetch_optional(&state.db)
        .await?
        .ok_or(Error::Unauthenticated)?;
        Ok(Self { id, token })
    }
}

/// The caller of a public route: a user's id, or `None` for a visitor.
///
/// A bad token still gets 401, so that a client notices when its session has ended.
pub struct Viewer(pub Option<Uuid>);

impl FromRequestParts<AppState> for Viewer {
    type Rejection = Error;

    async fn from_request_parts(parts: &mut Parts, state: &AppState) -> Result<Self> {
        if !parts.headers.contains_key(header::AUTHORIZATION) {
            return Ok(Self(None));
        }
        let user = CurrentUser::from_request_parts(parts, state).await?;
        Ok(Self(Some(user.id)))
    }
}

fn bearer_token(value: &HeaderValue) -> Option<Uuid> {
    let (scheme, token) = value.to_str().ok()?.split_once(' ')?;
    if !scheme.eq_ignore_ascii_case("bearer") {
        return None;
    }
    token.trim().parse().ok()
}
