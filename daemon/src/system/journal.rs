//! Gives lines their priority when stderr is systemd's journal, so that `journalctl -p` works.

use std::sync::LazyLock;
use tracing::Level;

/// systemd names the journal's stream in a variable. That alone proves nothing, as a script in a
/// service may have sent stderr elsewhere.
static IS_STDERR: LazyLock<bool> = LazyLock::new(|| {
    let named = std::env::var("JOURNAL_STREAM");
    rustix::fs::fstat(std::io::stderr())
        .is_ok_and(|stderr| named == Ok(format!("{}:{}", stderr.st_dev, stderr.st_ino)))
});

/// `text` as it should be written to stderr. The journal takes a priority off each line.
pub fn with_priority(level: Level, text: &[u8]) -> Vec<u8> {
    if !*IS_STDERR {
        return text.to_vec();
    }
    let priority = match level {
        Level::ERROR => b"<3>",
        Level::WARN => b"<4>",
        Level::INFO => b"<6>",
        _ => b"<7>",
    };
    let mut marked = Vec::new();
    for line in text.split_inclusive(|byte| *byte == b'\n') {
        marked.extend_from_slice(priority);
        marked.extend_from_slice(line);
    }
    marked
}
