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

/// Takes off the progress bars that cargo drew and erased before it wrote a line. Gives the last one's
/// count, such as `12 of 230`, and the line.
pub(crate) fn split_off_bars(mut line: &str) -> (Option<String>, &str) {
    let mut count = None;
    while line.starts_with("    Building [")
        && let Some((bar, rest)) = line.split_once('\r')
    {
        let numbers = bar
            .split_once("] ")
            .and_then(|(_, after)| after.split([':', ' ']).next());
        count = numbers.map(|numbers| numbers.replace('/', " of "));
        // Cargo erases it with spaces or with an escape sequence.
        line = rest
            .trim_start_matches(' ')
            .strip_prefix('\r')
            .unwrap_or(rest);
        line = line.trim_start_matches("\x1b[K");
    }
    (count, line)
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
    fn bars_give_their_count_and_leave_the_line() {
        let bars = "    Building [>  ] 1/9: a \r    Building [=> ] 12/230: b, c  \r";
        for erased in ["\x1b[K", "      \r"] {
            let line = format!("{bars}{erased}   Compiling d v1.0.0\n");
            let expected = (Some("12 of 230".into()), "   Compiling d v1.0.0\n");
            assert_eq!(split_off_bars(&line), expected);
        }
        assert_eq!(split_off_bars("a\rb\n"), (None, "a\rb\n"));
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
