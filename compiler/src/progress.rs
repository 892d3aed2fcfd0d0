//! Reads how far a build has come from what cargo writes to its stderr.

/// Flags that make cargo draw its progress bar, which is the only place where it gives its count.
pub(crate) const BAR_FLAGS: [&str; 3] = [
    "--config=term.progress.when='always'",
    "--config=term.progress.width=80",
    "--config=term.progress.term-integration=false",
];

/// The words that begin cargo's status lines.
const STATUS_VERBS: [&str; 16] = [
    "Adding",
    "Blocking",
    "Checking",
    "Compiling",
    "Dirty",
    "Downgrading",
    "Downloaded",
    "Downloading",
    "Finished",
    "Fresh",
    "Locking",
    "Removing",
    "Running",
    "Unpacking",
    "Updating",
    "Upgrading",
];

/// A line without the erasing of the bar before it, which cargo does with an escape sequence or with
/// spaces.
pub(crate) fn without_erasing(line: &str) -> &str {
    match line.trim_start_matches("\x1b[K") {
        spaces if spaces.len() > 1 && spaces.trim_start_matches(' ') == "\r" => "",
        line => line,
    }
}

/// What a progress bar says, as `Compiling serde, tokio (12 of 230)`, or `None` for any other line.
pub(crate) fn bar(line: &str) -> Option<String> {
    let (_, rest) = line.strip_prefix("    Building [")?.split_once("] ")?;
    let (count, names) = rest.split_once(':').unwrap_or((rest, ""));
    let (done, total) = count.trim().split_once('/')?;
    Some(format!("Compiling{} ({done} of {total})", names.trim_end()))
}

/// A status line of cargo's without its parenthesised details, or `None` for any other line. The
/// verb of a status line is right-aligned in twelve columns.
pub(crate) fn status(line: &str) -> Option<&str> {
    let (verb, rest) = line.split_at_checked(12)?;
    let is_status = STATUS_VERBS.contains(&verb.trim_start()) && rest.starts_with(' ');
    is_status.then(|| line.split(" (").next().unwrap_or(line).trim())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_bar_gives_its_count_however_the_last_was_erased() {
        let line = without_erasing("\x1b[K    Building [=> ] 12/230: b, c(build)  \r");
        assert_eq!(bar(line).unwrap(), "Compiling b, c(build) (12 of 230)");
        assert_eq!(without_erasing("      \r"), "");
    }

    #[test]
    fn an_error_that_is_indented_like_a_status_line_is_none() {
        assert_eq!(
            status("   Compiling hex v0.4.3 (/x)\n"),
            Some("Compiling hex v0.4.3")
        );
        assert_eq!(status("  Permission denied (os error 13)\n"), None);
    }
}
