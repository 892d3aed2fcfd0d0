//! The settings that a plugin declares, and the values that they may have.

pub(crate) mod numbers;
pub(crate) mod schema;
