//! Any bytes as a one-file plugin: its encoding, its frontmatter, and its path dependencies.
#![no_main]

use replug_watcher::{Feed, SourceLimits, frontmatter, text};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    if let Ok(text) = text::decode(bytes)
        && let Ok(parts) = frontmatter::split(&text)
    {
        // Diagnostics rely on every line of code keeping its number.
        let kept = parts.code.split('\n').zip(text.split('\n'));
        assert!(
            kept.into_iter()
                .all(|(code, original)| code.is_empty() || code == original)
        );
    }
    let files = [
        ("p.rs", bytes),
        ("_x/Cargo.toml", bytes),
        ("c/Cargo.toml", bytes),
    ];
    Feed::new(SourceLimits::default(), vec![String::new()], |_| {}).files(files);
});
