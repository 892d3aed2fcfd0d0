//! What the author of a plugin writes and uses.

mod authoring;
mod debugging;
mod dev;
mod dev_pages;
mod examples;
mod scaffolding;
mod sdk;
mod tutorial;
