//! What may load, and who may call it.

pub mod access;
mod manifest;
mod signatures;
mod tokens;
