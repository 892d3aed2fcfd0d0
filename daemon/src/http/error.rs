//! Every error as `{"error":{"code":…,"message":…}}`.

use axum::Json;
use axum::http::StatusCode;
use axum::http::header::WWW_AUTHENTICATE;
use axum::response::{IntoResponse, Response};
use replug_core::tools::BodyError;
use replug_core::{CallError, ErrorCode};
use serde_json::{Value, json};

pub(super) struct ApiError {
    pub status: StatusCode,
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

    pub fn not_found(message: impl AsRef<str>) -> Self {
        Self::new(StatusCode::NOT_FOUND, "not_found", message)
    }
}

impl From<CallError> for ApiError {
    fn from(cause: CallError) -> Self {
        use ErrorCode::*;
        let status = match cause.code {
            BadArguments => StatusCode::BAD_REQUEST,
            UnknownPlugin | UnknownCommand | NotFound => StatusCode::NOT_FOUND,
            Conflict => StatusCode::CONFLICT,
            Unprocessable => StatusCode::UNPROCESSABLE_ENTITY,
            TooLarge => StatusCode::PAYLOAD_TOO_LARGE,
            Unavailable | Overloaded => StatusCode::SERVICE_UNAVAILABLE,
            Timeout => StatusCode::GATEWAY_TIMEOUT,
            // The plugin's own failures: an error, a panic, a crash or a bad result.
            _ => StatusCode::INTERNAL_SERVER_ERROR,
        };
        let mut error = json!(cause);
        if let Some(fields) = cause.fields() {
            error["fields"] = json!(fields);
        }
        Self { status, error }
    }
}

impl From<BodyError> for ApiError {
    fn from(cause: BodyError) -> Self {
        match cause {
            BodyError::Refused(error) => error.into(),
            BodyError::Slow(timeout) => {
                let message = format!("the body did not arrive within {timeout:?}");
                Self::new(StatusCode::REQUEST_TIMEOUT, "slow_request", message)
            }
            BodyError::Cut(why) => Self::bad_request(format!("the body is cut short: {why}")),
        }
    }
}

impl IntoResponse for ApiError {
    fn into_response(self) -> Response {
        let challenge =
            (self.status == StatusCode::UNAUTHORIZED).then_some([(WWW_AUTHENTICATE, "Bearer")]);
        (self.status, challenge, Json(json!({ "error": self.error }))).into_response()
    }
}
