//! Commands, events and scheduled runs.

mod async_commands;
mod bus;
pub mod deadlines;
mod fan_out;
mod json;
mod limits;
mod memory;
pub mod running;
mod schedules;
pub mod services;
mod settings;
