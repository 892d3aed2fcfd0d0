//! A plugin as an ordinary crate: commands may stand in any module, and `cargo test` tests them.

mod words;

use replug_sdk::prelude::*;

#[derive(Debug, PartialEq, Serialize)]
struct Counts {
    lines: usize,
    words: usize,
    characters: usize,
}

/// Counts the lines, words and characters in a text.
#[command]
fn count(text: &str) -> Counts {
    Counts {
        lines: text.lines().count(),
        words: words::split(text).count(),
        characters: text.chars().count(),
    }
}
