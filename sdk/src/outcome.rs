//! Turns what a function returned into JSON or a failure.
//!
//! A `Result` is itself serialisable, so one trait cannot tell it from other values. Method lookup
//! can: on `&returned` it finds [`IsResult`] first, and [`IsValue`] only after borrowing again.

use crate::abi::Status;
use crate::output::Output;
use serde::Serialize;
use std::any::Any;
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

    /// The error's message, followed by those of its causes.
    fn returned(error: &dyn Any, shown: &dyn Display) -> Self {
        let mut message = format!("{shown:#}");
        let mut cause = error.downcast_ref::<crate::Error>().and_then(|e| e.source());
        while let Some(next) = cause {
            let text = next.to_string();
            if !message.contains(&text) {
                message = format!("{message}: {text}");
            }
            cause = next.source();
        }
        Self::new(Status::ERROR, message)
    }

    fn unencodable(error: serde_json::Error) -> Self {
        let message = format!("the result cannot be written as JSON: {error}");
        Self::new(Status::ERROR, message)
    }
}

/// Selects the encoder for a `Result`.
pub trait IsResult {
    /// The encoder.
    fn replug_encoder(&self) -> ResultEncoder {
        ResultEncoder
    }
}
impl<T, E> IsResult for Result<T, E> {}

/// Selects the encoder for anything but a `Result`.
pub trait IsValue {
    /// The encoder.
    fn replug_encoder(&self) -> ValueEncoder {
        ValueEncoder
    }
}
impl<T> IsValue for &T {}

pub struct ResultEncoder;
pub struct ValueEncoder;

impl ResultEncoder {
    pub fn encode<T: Serialize, E: Display + 'static>(
        self,
        returned: Result<T, E>,
        output: &mut Output,
    ) -> Result<(), Failure> {
        match returned {
            Ok(value) => ValueEncoder.encode(value, output),
            Err(error) => Err(Failure::returned(&error, &error)),
        }
    }
}

impl ValueEncoder {
    pub fn encode<T: Serialize>(self, value: T, output: &mut Output) -> Result<(), Failure> {
        serde_json::to_writer(output, &value).map_err(Failure::unencodable)
    }
}
