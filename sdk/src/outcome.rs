//! Turns what a function returned into JSON or a failure.
//!
//! A `Result` is itself serialisable, so one trait cannot tell it from other values, nor an error
//! with causes from one without. This uses autoref specialisation instead: each trait in [`probes`]
//! is implemented for a different number of references, and method lookup takes the first that
//! applies.

use crate::abi::Status;
use crate::client_error::with_status;
use crate::output::Output;
use serde::Serialize;
use std::convert::Infallible;
use std::error::Error;
use std::fmt::Display;

/// Why a request failed.
pub struct Failure(Box<(Status, String)>);

impl Failure {
    pub(crate) fn new(status: Status, message: impl Into<String>) -> Self {
        Self(Box::new((status, message.into())))
    }

    pub(crate) fn into_parts(self) -> (Status, String) {
        *self.0
    }

    fn returned(error: &dyn Display, cause: Option<&dyn Error>) -> Self {
        let (status, message) = with_status(|| crate::causes::with_causes(error, cause));
        Self::new(status, message)
    }

    fn unencodable(error: serde_json::Error) -> Self {
        let message = format!("the result cannot be written as JSON: {error}");
        Self::new(Status::ERROR, message)
    }
}

/// Writes a result.
pub fn encode<T: Serialize>(value: T, output: &mut Output) -> Result<(), Failure> {
    serde_json::to_writer(output, &value).map_err(Failure::unencodable)
}

/// The same, into bytes of its own.
pub fn to_json<T: Serialize>(value: T) -> Result<Vec<u8>, Failure> {
    serde_json::to_vec(&value).map_err(Failure::unencodable)
}

/// An error that a function returned. Probe it as `&&&&&Returned(error)`.
pub struct Returned<E>(pub E);

/// Gives a `Result` as it is.
pub struct AsResult;
/// Makes any other value a `Result`.
pub struct AsValue;

impl AsResult {
    pub fn result<T, E>(self, returned: Result<T, E>) -> Result<T, E> {
        returned
    }
}

impl AsValue {
    pub fn result<T>(self, returned: T) -> Result<T, Infallible> {
        Ok(returned)
    }
}

#[allow(
    missing_docs,
    reason = "each has one method, and the module above explains them"
)]
pub mod probes {
    use super::{AsResult, AsValue, Display, Error, Failure, Returned};
    use std::ops::Deref;

    pub trait ReplugResult {
        fn replug_kind(&self) -> AsResult {
            AsResult
        }
    }
    impl<T, E> ReplugResult for Result<T, E> {}

    pub trait ReplugValue {
        fn replug_kind(&self) -> AsValue {
            AsValue
        }
    }
    impl<T> ReplugValue for &T {}

    pub trait ReplugError {
        fn replug_failure(&self) -> Failure;
    }
    impl<E: Error> ReplugError for &&&&Returned<E> {
        fn replug_failure(&self) -> Failure {
            Failure::returned(&self.0, self.0.source())
        }
    }

    /// For `Box<dyn Error>`, anyhow and eyre, which do not implement `Error` but dereference to
    /// one.
    pub trait ReplugPointer {
        fn replug_failure(&self) -> Failure;
    }
    impl<E: Display + Deref<Target: Error>> ReplugPointer for &&&Returned<E> {
        fn replug_failure(&self) -> Failure {
            Failure::returned(&self.0, Some(&&*self.0))
        }
    }

    /// A newtype or an `Arc` around such a pointer.
    pub trait ReplugTwoPointers {
        fn replug_failure(&self) -> Failure;
    }
    impl<E: Display + Deref<Target: Deref<Target: Error>>> ReplugTwoPointers for &&Returned<E> {
        fn replug_failure(&self) -> Failure {
            Failure::returned(&self.0, Some(&&**self.0))
        }
    }

    /// A newtype around an `Arc` around such a pointer.
    pub trait ReplugThreePointers {
        fn replug_failure(&self) -> Failure;
    }
    impl<E> ReplugThreePointers for &Returned<E>
    where
        E: Display + Deref<Target: Deref<Target: Deref<Target: Error>>>,
    {
        fn replug_failure(&self) -> Failure {
            Failure::returned(&self.0, Some(&&***self.0))
        }
    }

    pub trait ReplugMessage {
        fn replug_failure(&self) -> Failure;
    }
    impl<E: Display> ReplugMessage for Returned<E> {
        fn replug_failure(&self) -> Failure {
            Failure::returned(&self.0, None)
        }
    }
}
