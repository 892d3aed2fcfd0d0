//! The error by which a command blames its caller.

use crate::abi::Status;
use std::cell::Cell;
use std::fmt;

thread_local! {
    /// The status of the first such error that was formatted on this thread. An error can be wrapped
    /// in types that allow no downcast, but all of them pass its message on.
    static SHOWN: Cell<Option<Status>> = const { Cell::new(None) };
}

/// An error that is the caller's mistake, with the HTTP status to give for it.
///
/// It does not count against the plugin, in the metrics' `code` or as a canary. It keeps its status
/// through `?`, and as the cause of another error.
///
/// ```
/// use replug_sdk::{ClientError, prelude::*};
///
/// #[command]
/// fn price(item: &str) -> Result<u32> {
///     match item {
///         "tea" => Ok(3),
///         _ => Err(ClientError::not_found(format!("we sell no {item}")).into()),
///     }
/// }
/// # assert_eq!(price("rum").unwrap_err().to_string(), "we sell no rum");
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ClientError {
    status: Status,
    message: String,
}

impl ClientError {
    /// 404: what the caller named does not exist.
    pub fn not_found(message: impl Into<String>) -> Self {
        Self::new(Status::NOT_FOUND, message)
    }

    /// 409: it cannot be done as things stand.
    pub fn conflict(message: impl Into<String>) -> Self {
        Self::new(Status::CONFLICT, message)
    }

    /// 422: the arguments have the right types, but make no sense.
    pub fn unprocessable(message: impl Into<String>) -> Self {
        Self::new(Status::UNPROCESSABLE, message)
    }

    fn new(status: Status, message: impl Into<String>) -> Self {
        let message = message.into();
        Self { status, message }
    }
}

impl fmt::Display for ClientError {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        SHOWN.set(SHOWN.get().or(Some(self.status)));
        formatter.write_str(&self.message)
    }
}

impl std::error::Error for ClientError {}

/// The message that `describe` writes for an error, and the status that it calls for.
pub(crate) fn with_status(describe: impl FnOnce() -> String) -> (Status, String) {
    SHOWN.set(None);
    let message = describe();
    (SHOWN.take().unwrap_or(Status::ERROR), message)
}
