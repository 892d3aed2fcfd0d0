//! Shortens what `fleet` and `--wait` say, so that a thousand nodes read like three.

use crate::fleet::exceptions::Exception;
use replug_watcher::text::one_line;
use std::borrow::Borrow;
use std::collections::BTreeMap;

/// How many nodes or plugins a line names.
const MAX_NAMES: usize = 3;
/// How many exceptions are listed.
const MAX_EXCEPTIONS: usize = 20;
/// How many of those may be for one plugin and mark. A reason that holds a path or a process id
/// differs on every node, and must not crowd out the other plugins.
const MAX_REASONS: usize = 3;

/// The exceptions that are worth listing, and a sentence on the rest if there are any.
pub fn select(exceptions: &[Exception]) -> (Vec<&Exception>, Option<String>) {
    let mut reasons = BTreeMap::new();
    let mut listed = Vec::new();
    for exception in exceptions {
        let seen = reasons
            .entry((exception.mark, &exception.plugins))
            .or_insert(0);
        *seen += 1;
        if *seen <= MAX_REASONS && listed.len() < MAX_EXCEPTIONS {
            listed.push(exception);
        }
    }
    let left_out = exceptions.len() - listed.len();
    let rest = (left_out > 0).then(|| format!("and {}", count(left_out, "more problem")));
    (listed, rest)
}

/// Such as `a, b`, or for the noun "node", `300 nodes (a, b, c, …)`.
pub fn list(names: &[impl Borrow<str>], noun: &str) -> String {
    let first = names.iter().take(MAX_NAMES);
    let first = Vec::from_iter(first.map(|name| one_line(name.borrow()))).join(", ");
    if names.len() > MAX_NAMES {
        format!("{} ({first}, …)", count(names.len(), noun))
    } else {
        first
    }
}

/// `NODES: PLUGINS`, or only the nodes if the problem is their own.
pub fn subject(exception: &Exception) -> String {
    let nodes = list(&exception.nodes, "node");
    if exception.plugins.is_empty() {
        return nodes;
    }
    format!("{nodes}: {}", list(&exception.plugins, "plugin"))
}

/// Such as `1 node` or `2 nodes`.
pub fn count(number: usize, noun: &str) -> String {
    let ending = if number == 1 { "" } else { "s" };
    format!("{number} {noun}{ending}")
}

/// At most `max` characters of `text`, with an ellipsis if it is longer.
pub fn clip(text: &str, max: usize) -> String {
    match text.char_indices().nth(max) {
        Some((end, _)) => format!("{}…", &text[..end]),
        None => text.to_owned(),
    }
}

/// Breaks `text` into lines of at most `width` characters, at a space where there is one.
pub fn wrap(mut text: &str, width: usize) -> Vec<&str> {
    let mut lines = Vec::new();
    while let Some((limit, _)) = text.char_indices().nth(width) {
        let space = text[..limit].rfind(' ').filter(|&at| at > 0);
        let (line, rest) = text.split_at(space.unwrap_or(limit));
        lines.push(line);
        text = rest.trim_start();
    }
    lines.push(text);
    lines
}
