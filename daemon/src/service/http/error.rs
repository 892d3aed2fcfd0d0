//! Every error as `{"error":{"code":…,"message":…}}`, and the extractors that fail that way.

use crate::settings::Rejection;
use crate::{CallError, ErrorCode};
use axum::Json;
use axum::extract::FromRequestParts;
use axum::http::StatusCode;
use axum::http::header::WWW_AUTHENTICATE;
use axum::http::request::Parts;
use axum::response::{IntoResponse, Response};
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

pub struct ApiError {
    status: StatusCode,
    error: Value,
}

impl ApiError {
    pub fn new(status: StatusCode, code: &str, message: impl AsRef<str>) -> Self {
        let error = json!({ "code": code, "message": message.as_ref() });
        Self { status, error }
    }

    pub fn bad_request(message: impl AsRef<str>) -> Self {
        Self::new(StatusCode::BAD_REQUEST, "bad_request", message)
    }
}

impl From<CallError> for ApiError {
    fn from(error: CallError) -> Self {
        use ErrorCode::*;
        let status = match error.code {
            BadArguments => StatusCode::BAD_REQUEST,
            UnknownPlugin | UnknownCommand => StatusCode::NOT_FOUND,
            TooLarge => StatusCode::PAYLOAD_TOO_LARGE,
            PluginError | Panic | Crash | BadResult => StatusCode::INTERNAL_SERVER_ERROR,
            Unavailable | Overloaded => StatusCode::SERVICE_UNAVAILABLE,
            Timeout => StatusCode::GATEWAY_TIMEOUT,
        };
        let error = json!(error);
        Self { status, error }
    }
}

impl From<Rejection> for ApiError {
    fn from(rejection: Rejection) -> Self {
        let fields = match &rejection {
            Rejection::Invalid(fields) => Some(json!(fields)),
            Rejection::Unstored(_) => None,
        };
        let mut refusal = Self::from(CallError::from(rejection));
        if let Some(fields) = fields {
            refusal.error["fields"] = fields;
        }
        refusal
    }
}

impl IntoResponse for ApiError {
    fn into_response(self) -> Response {
        let challenge =
            (self.status == StatusCode::UNAUTHORIZED).then_some([(WWW_AUTHENTICATE, "Bearer")]);
        (self.status, challenge, Json(json!({ "error": self.error }))).into_response()
    }
}

/// The parameters in a route's path.
pub struct Path<T>(pub T);

impl<T: DeserializeOwned + Send, S: Send + Sync> FromRequestParts<S> for Path<T> {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self, ApiError> {
        let path = axum::extract::Path::from_request_parts(parts, state).await;
        path.map(|path| Self(path.0)).map_err(|error| ApiError::bad_request(error.body_text()))
    }
}

/// The parameters after a route's `?`.
pub struct Query(Vec<(String, String)>);

impl<S: Send + Sync> FromRequestParts<S> for Query {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, ApiError> {
        let query = axum::extract::Query::try_from_uri(&parts.uri);
        query.map(|query| Self(query.0)).map_err(|error| ApiError::bad_request(error.body_text()))
    }
}

impl Query {
    /// Refuses any other parameter: a misspelt filter would otherwise select everything.
    pub fn only(&self, known: &[&str]) -> Result<(), ApiError> {
        match self.0.iter().find(|(name, _)| !known.contains(&name.as_str())) {
            Some((name, _)) => {
                Err(ApiError::bad_request(format!("the parameter {name:?} is none of {known:?}")))
            }
            None => Ok(()),
        }
    }

    pub fn all(&self, name: &str) -> impl Iterator<Item = &str> {
        self.0.iter().filter(move |(key, _)| key == name).map(|(_, value)| value.as_str())
    }

    pub fn get<T: std::str::FromStr<Err: std::fmt::Display>>(
        &self,
        name: &str,
    ) -> Result<Option<T>, ApiError> {
        let parsed = self.all(name).last().map(str::parse).transpose();
        parsed.map_err(|error| ApiError::bad_request(format!("the parameter {name}: {error}")))
    }
}
