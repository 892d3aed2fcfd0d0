//! The service: its API, its command line and its place on a machine.

pub mod activation;
mod cli;
mod config;
mod http;
mod inheriting;
mod logs;
mod metrics;
pub mod openapi;
mod service;
pub mod stopping;
