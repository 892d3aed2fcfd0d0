//! Text from outside: reading it, and keeping it harmless in a log or on a terminal.

use std::borrow::Cow;

/// Reads a file that a person wrote. The error names it.
pub(crate) fn read(path: &std::path::Path) -> Result<String, String> {
    let unreadable = |cause: String| format!("cannot read {}: {cause}", path.display());
    let bytes = std::fs::read(path).map_err(|error| unreadable(error.to_string()))?;
    replug_watcher::text::decode(&bytes).map(Cow::into_owned).map_err(unreadable)
}

/// Escapes every control character, so the text is one line and moves no cursor.
pub(crate) fn one_line(text: &str) -> Cow<'_, str> {
    escape(text, &[])
}

/// Escapes control characters other than line breaks and tabs.
pub(crate) fn printable(text: &str) -> Cow<'_, str> {
    escape(text, &['\n', '\t'])
}

fn escape<'a>(text: &'a str, allowed: &[char]) -> Cow<'a, str> {
    let is_harmful = |c: char| c.is_control() && !allowed.contains(&c);
    if !text.contains(is_harmful) {
        return text.into();
    }
    let mut escaped = String::new();
    for c in text.chars() {
        match is_harmful(c) {
            true => escaped.extend(c.escape_default()),
            false => escaped.push(c),
        }
    }
    escaped.into()
}
