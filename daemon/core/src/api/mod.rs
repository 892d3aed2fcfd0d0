//! What a program holds of replug. Nothing here decides anything: it hands on to the layers below.

pub(crate) mod builder;
pub(crate) mod event;
pub(crate) mod fan_out;
pub(crate) mod generate;
mod goplugin;
pub(crate) mod plugin;
pub(crate) mod replug;
pub mod tools;
