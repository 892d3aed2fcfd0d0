//! A request, as a handler gets it.

use super::api::Api;
use super::error::ApiError;
use axum::body::Bytes;
use axum::http::request::Parts;
use std::fmt::Display;
use std::str::FromStr;
use std::sync::Arc;

/// A request that is allowed, and has been read whole.
pub(super) struct Request {
    pub api: Arc<Api>,
    pub head: Parts,
    /// In UTF-8, without a byte-order mark.
    pub body: Bytes,
    /// The `{placeholders}` of its route, decoded, in their order.
    pub path_parameters: Vec<String>,
}

impl Request {
    /// The first `N` placeholders. The route's path must have that many.
    pub fn path<const N: usize>(&self) -> [&str; N] {
        std::array::from_fn(|index| self.path_parameters[index].as_str())
    }

    pub fn query(&self) -> Result<Query, ApiError> {
        match axum::extract::Query::try_from_uri(&self.head.uri) {
            Ok(query) => Ok(Query(query.0)),
            Err(error) => Err(ApiError::bad_request(error.body_text())),
        }
    }
}

/// The parameters after a request's `?`.
pub(super) struct Query(Vec<(String, String)>);

impl Query {
    /// Refuses any other parameter: a misspelt filter would otherwise select everything.
    pub fn only(&self, known: &[&str]) -> Result<(), ApiError> {
        match self
            .0
            .iter()
            .find(|(name, _)| !known.contains(&name.as_str()))
        {
            Some((name, _)) => Err(ApiError::bad_request(format!(
                "the parameter {name:?} is none of {known:?}"
            ))),
            None => Ok(()),
        }
    }

    pub fn all(&self, name: &str) -> impl Iterator<Item = &str> {
        self.0
            .iter()
            .filter(move |(key, _)| key == name)
            .map(|(_, value)| value.as_str())
    }

    /// The last value with this name.
    pub fn get<T: FromStr<Err: Display>>(&self, name: &str) -> Result<Option<T>, ApiError> {
        let parsed = self.all(name).last().map(str::parse).transpose();
        parsed.map_err(|error| ApiError::bad_request(format!("the parameter {name}: {error}")))
    }
}
