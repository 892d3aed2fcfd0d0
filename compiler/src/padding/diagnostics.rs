//! Puts the true lines into a message that rustc has rendered for a padded copy.

use super::LineMap;
use replug_watcher::paths;

/// The files that a message may name, each as rustc does and with its map if it is padded. The most
/// likely come first.
pub(crate) type Mentioned<'a> = [(&'a str, Option<&'a LineMap>)];

/// One line of a message.
enum Row<'a> {
    /// It shows a line of source, with the number that ends its margin.
    Numbered(&'a str, u64),
    Other(&'a str),
}

/// Corrects each `FILE:LINE:COLUMN`, and the numbers in the margin of each snippet.
pub(crate) fn restore_rendered(rendered: &str, files: &Mentioned<'_>) -> String {
    let (mut rows, mut margin) = (Vec::new(), None);
    let (mut primary, mut current, mut shift) = (None, None, 0);
    for line in rendered.split_inclusive('\n') {
        let plain = anstream::adapter::strip_str(line).to_string();
        let indented = plain.trim_start_matches(' ');
        if let Some(place) = indented
            .strip_prefix("--> ")
            .or(indented.strip_prefix("::: "))
        {
            let names_it = |name: &str| {
                place
                    .strip_prefix(name)
                    .is_some_and(|rest| rest.starts_with(':'))
            };
            current = files
                .iter()
                .find(|(name, _)| names_it(name))
                .and_then(|(_, map)| *map);
            if margin.is_none() {
                (margin, primary) = (Some(plain.len() - indented.len()), current);
            }
        } else if plain.starts_with("help") {
            // A suggestion names its file only if that is not the message's own.
            current = primary;
        }
        let Some((number, text)) = margin.and_then(|width| numbered(&plain, width)) else {
            rows.push(Row::Other(line));
            continue;
        };
        match current {
            Some(map)
                if map.is_padding(number)
                    && text.starts_with('|')
                    && text.trim_matches(['|', ' ', '\n']).is_empty() =>
            {
                continue;
            }
            // A suggestion that adds lines counts on from where it began.
            Some(map) if map.is_padding(number) => {}
            Some(map) => shift = number - map.true_line(number),
            None => shift = 0,
        }
        rows.push(Row::Numbered(line, number.saturating_sub(shift)));
    }

    let widths = rows.iter().filter_map(|row| match row {
        Row::Numbered(_, number) => Some(number.to_string().len()),
        Row::Other(_) => None,
    });
    let old = margin.unwrap_or(0);
    let new = widths.max().unwrap_or(old).min(old);
    let (mut output, mut is_in_snippet) = (String::new(), false);
    for row in rows {
        match row {
            // The author's own text stays as it is.
            Row::Numbered(line, number) => {
                output += &replace_visible(line, 0, old, &format!("{number:>new$}"))
            }
            Row::Other(line) => {
                let plain = anstream::adapter::strip_str(line).to_string();
                let marks = ["-->", ":::", " |", " ="];
                let rest = plain.get(old..).filter(|_| plain.starts_with(' '));
                // A title has no margin, and neither have the lines that continue it.
                if rest.is_some_and(|rest| marks.iter().any(|mark| rest.starts_with(mark))) {
                    is_in_snippet = true;
                } else if plain.starts_with(char::is_alphabetic) {
                    is_in_snippet = false;
                }
                let line = if is_in_snippet {
                    narrow(line, old, new)
                } else {
                    line.to_owned()
                };
                output += &restore_places(&line, files);
            }
        }
    }
    output
}

/// Corrects each `FILE:LINE`, and in the name of a closure, the `: LINE` at which it ends.
pub(crate) fn restore_places(text: &str, files: &Mentioned<'_>) -> String {
    let (mut output, mut rest) = (String::new(), text);
    while let Some(end) = rest.find(".rs:") {
        let (before, after) = rest.split_at(end + ".rs:".len());
        output.push_str(before);
        rest = after;
        let path = &before[..before.len() - 1];
        let named = files.iter().filter(|(name, _)| path.ends_with(name));
        // In the name of a closure, rustc may give only the file's own name.
        let is_shortened = |name: &str| path.ends_with(&format!("@{}", paths::file_name(name)));
        let shortened = || files.iter().find(|(name, _)| is_shortened(name));
        let Some((_, Some(map))) = named.max_by_key(|(name, _)| name.len()).or_else(shortened)
        else {
            continue;
        };
        rest = copy_line_number(rest, map, &mut output);
        let column = rest
            .strip_prefix(':')
            .map(|rest| rest.trim_start_matches(|c: char| c.is_ascii_digit()));
        if let Some(end) = column.and_then(|rest| rest.strip_prefix(": ")) {
            output.push_str(&rest[..rest.len() - end.len()]);
            rest = copy_line_number(end, map, &mut output);
        }
    }
    output + rest
}

/// Takes a number from the start of `text`, if there is one, and gives what follows.
fn copy_line_number<'a>(text: &'a str, map: &LineMap, output: &mut String) -> &'a str {
    let rest = text.trim_start_matches(|c: char| c.is_ascii_digit());
    match text[..text.len() - rest.len()].parse() {
        Ok(line) => output.push_str(&map.true_line(line).to_string()),
        Err(_) => return text,
    }
    rest
}

/// The number in a margin of this width, and what follows it, from the bar or the sign on.
fn numbered(plain: &str, width: usize) -> Option<(u64, &str)> {
    let (margin, rest) = plain.split_at_checked(width)?;
    let text = rest
        .strip_prefix(' ')
        .filter(|text| text.starts_with(['|', '+', '-', '~']))?;
    Some((margin.trim().parse().ok()?, text))
}

/// Makes the blank margin of a line narrower.
fn narrow(line: &str, old: usize, new: usize) -> String {
    let plain = anstream::adapter::strip_str(line).to_string();
    let (start, width) = if plain.starts_with("...") {
        (3, old - new)
    } else {
        (0, old)
    };
    if plain[start..].starts_with(&" ".repeat(width)) {
        replace_visible(line, start, old - new, "")
    } else {
        line.to_owned()
    }
}

/// Replaces `count` characters from `start` on, and keeps the escape sequences among them.
fn replace_visible(line: &str, start: usize, count: usize, with: &str) -> String {
    let (mut output, mut seen, mut is_in_escape) = (String::new(), 0, false);
    for c in line.chars() {
        if is_in_escape || c == '\x1b' {
            is_in_escape = c != 'm';
            output.push(c);
            continue;
        }
        seen += 1;
        if seen <= start || seen > start + count {
            output.push(c);
        } else if seen == start + count {
            output.push_str(with);
        }
    }
    output
}
