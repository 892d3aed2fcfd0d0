//! One version taking over from another, and what outlasts it.

mod chaos;
mod copies;
mod durable;
mod handovers;
mod health;
mod last_good;
mod probation;
pub mod state;
mod unloading;
