//! replug as a library.

pub mod library;
mod operating;
