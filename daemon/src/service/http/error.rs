//! Every error as `{"error":{"code":…,"message":…}}`, and the extractors that fail that way.

use crate::{CallError, ErrorCode};
use axum::Json;
use axum::body::Body;
use axum::extract::FromRequestParts;
use axum::http::StatusCode;
use axum::http::request::Parts;
use axum::response::{IntoResponse, Response};
use http_body_util::BodyExt;
use hyper::body::Body as _;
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

impl IntoResponse for ApiError {
    fn into_response(self) -> Response {
        (self.status, Json(json!({ "error": self.error }))).into_response()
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

/// Reads a body of at most `most` bytes. One that announces more is refused unread.
pub async fn read_body(mut body: Body, most: usize) -> Result<Vec<u8>, ApiError> {
    let mut bytes = Vec::new();
    while bytes.len() as u64 + body.size_hint().lower() <= most as u64 {
        match body.frame().await {
            Some(Ok(frame)) => bytes.extend_from_slice(frame.data_ref().map_or(&[], |data| data)),
            Some(Err(error)) => {
                return Err(ApiError::bad_request(format!("the body is cut short: {error}")));
            }
            None => return Ok(bytes),
        }
    }
    Err(CallError::too_large("request", most).into())
}
