//! Writes an error and its causes as one message.
//!
//! Some errors repeat their cause in their own message and some do not, and only the text tells
//! which. Where the text leaves doubt, the cause is added.

use std::error::Error;
use std::fmt::Display;

/// The message of `error`, followed by each cause that it does not already give.
pub(crate) fn with_causes(error: &dyn Display, mut cause: Option<&dyn Error>) -> String {
    // With `#`, anyhow and eyre give their causes, even inside a type that hides them.
    let mut message = format!("{error:#}");
    // Where the previous error's text starts. Only from there on can its cause be repeated.
    let mut previous = 0;
    while let Some(next) = cause {
        let text = next.to_string();
        match find_repeat(&message[previous..], &text) {
            Some(offset) => previous += offset,
            None => {
                message.push_str(": ");
                previous = message.len();
                message.push_str(&text);
            }
        }
        cause = next.source();
    }
    message
}

/// Where `message` repeats `cause`. A word or two may be there by chance, as "5" is in "tried 5
/// times", so they count only where punctuation sets them apart.
fn find_repeat(message: &str, cause: &str) -> Option<usize> {
    const OPENERS: [&str; 8] = [": ", "; ", " - ", "\n", "(", "[", "`", "\""];
    const CLOSERS: [&str; 9] = [": ", "; ", ", ", " (", "\n", ")", "]", "`", "\""];
    if cause.is_empty() {
        return Some(0);
    }
    let is_long = cause.bytes().filter(|byte| *byte == b' ').count() >= 2;
    for (start, _) in message.char_indices() {
        let (before, rest) = message.split_at(start);
        let Some(after) = rest.strip_prefix(cause) else {
            continue;
        };
        let opens = before.is_empty() || OPENERS.iter().any(|mark| before.ends_with(mark));
        let closes =
            matches!(after, "" | ".") || CLOSERS.iter().any(|mark| after.starts_with(mark));
        if is_long || (opens && closes) {
            return Some(start);
        }
    }
    None
}

#[cfg(test)]
mod tests {
    use super::*;

    #[derive(Debug)]
    struct Chain(&'static str, Option<Box<Chain>>);

    impl Display for Chain {
        fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
            formatter.write_str(self.0)
        }
    }

    impl Error for Chain {
        fn source(&self) -> Option<&(dyn Error + 'static)> {
            Some(self.1.as_deref()?)
        }
    }

    #[test]
    fn each_cause_is_given_once() {
        let cases: [(&[&str], &str); 13] = [
            (&["a", "b", "c"], "a: b: c"),
            (&["a: b: c", "b: c", "c"], "a: b: c"),
            (&["a: b: c", "b", "c"], "a: b: c"),
            (&["a: b", "b", "c"], "a: b: c"),
            (&["a", "a", "b"], "a: b"),
            (&["a", "b", "a"], "a: b: a"),
            (&["a", "", "é"], "a: é"),
            (&["no answer (timeout)", "timeout"], "no answer (timeout)"),
            (
                &["got no such file while reading", "no such file"],
                "got no such file while reading",
            ),
            (&["tried 5 times", "5"], "tried 5 times: 5"),
            (&["status: 503", "5"], "status: 503: 5"),
            (
                &["cannot set the timeout", "timeout"],
                "cannot set the timeout: timeout",
            ),
            (
                &["user not found", "not found"],
                "user not found: not found",
            ),
        ];
        for (texts, expected) in cases {
            let chain = texts
                .iter()
                .rfold(None, |cause, text| Some(Box::new(Chain(text, cause))));
            let error = chain.unwrap();
            assert_eq!(with_causes(&error, error.source()), expected);
        }
    }
}
