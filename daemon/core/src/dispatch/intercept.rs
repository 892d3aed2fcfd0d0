//! Lets a host wrap every call.

use crate::model::error::CallError;
use std::time::Instant;

/// A call, as an interceptor sees it.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Call<'a> {
    /// The plugin that is to answer.
    pub plugin: &'a str,
    /// Its command.
    pub command: &'a str,
    /// The arguments, as JSON.
    pub arguments: &'a [u8],
    /// When the first caller that waits for it gives up, be that its own or one further out.
    /// A blocking in-process call has none of its own.
    pub deadline: Option<Instant>,
}

/// Goes on with a call: takes its arguments as JSON, and gives its result as JSON.
pub type Next<'a> = &'a dyn Fn(&[u8]) -> Result<Vec<u8>, CallError>;

pub(crate) type Interceptor =
    Box<dyn Fn(Call<'_>, Next<'_>) -> Result<Vec<u8>, CallError> + Send + Sync>;

pub(crate) fn run(
    chain: &[Interceptor],
    call: Call<'_>,
    innermost: Next<'_>,
) -> Result<Vec<u8>, CallError> {
    match chain {
        [] => innermost(call.arguments),
        [outer, inner @ ..] => outer(call, &|arguments| {
            run(inner, Call { arguments, ..call }, innermost)
        }),
    }
}
