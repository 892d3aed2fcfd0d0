//! Reads one Rust file's tokens for where its items begin, and for what could see its line numbers.
//!
//! It needs no parser: whitespace before any token changes nothing, so an item that is misjudged
//! costs only speed.

use proc_macro2::{Delimiter, Group, TokenStream, TokenTree};
use serde::{Deserialize, Serialize};
use std::collections::{BTreeSet, HashMap};
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};

/// Keeps the recursion within any thread's stack.
const MAX_DEPTH: usize = 100;
/// Code with one of these words uses a crate that records `line!()` or copies a `Location`, where
/// the plugin itself can show it.
const RECORDS_LINES: [&str; 4] = ["tracing_subscriber", "set_global_default", "snafu", "slog"];
const NUMBERS: [&str; 9] = [
    "usize", "isize", "u16", "u32", "u64", "i32", "i64", "f32", "f64",
];

/// A line before which blank lines may go.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(super) struct Anchor {
    /// The same from one version to the next: a hash of what the item is called.
    pub key: u64,
    /// From 1.
    pub line: u32,
}

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Scan {
    /// In order. The last is the end of the file. None if the file is to stay as it is.
    pub anchors: Vec<Anchor>,
    /// It uses `line!`, `dbg!` or the like.
    pub asks_for_lines: bool,
    /// It calls `Location::caller`.
    pub asks_for_caller: bool,
    /// It has a `#[track_caller]`.
    pub tracks_caller: bool,
    /// It may see the lines of any file, as a macro of its own with `line!` in it does.
    pub sees_all_lines: bool,
    /// The ends of the names of Rust files that its strings mention, and that may be read as data.
    pub named_files: BTreeSet<String>,
    /// It uses `include!`.
    pub includes_code: bool,
    /// It takes a module from a `#[path]`.
    pub has_path_attribute: bool,
}

struct Scanner<'a> {
    scan: Scan,
    lines: Vec<&'a str>,
    /// No line up to this one may move.
    pinned: usize,
    /// How often each name has occurred.
    occurrences: HashMap<u64, u32>,
}

impl Scan {
    /// For a file that is not split into tokens.
    pub fn unread(content: &[u8]) -> Self {
        let text = String::from_utf8_lossy(content);
        let words = ["line!", "file!", "dbg!", "::caller", "track_caller"];
        Self {
            sees_all_lines: words.iter().any(|word| text.contains(word)),
            ..Self::default()
        }
    }

    /// Whether a text that is not scanned as Rust may hold or write a macro that asks for its line.
    pub fn may_define_line_macro(content: &[u8]) -> bool {
        let text = str::from_utf8(content).unwrap_or_default();
        text.contains("macro_rules") && Self::unread(content).sees_all_lines
    }

    pub fn of(text: &str) -> Self {
        let mut scanner = Scanner {
            scan: Self::default(),
            lines: text.lines().collect(),
            pinned: 1,
            occurrences: HashMap::new(),
        };
        // rustc will refuse what cannot be split into tokens, unless that is only data.
        if let Ok(tokens) = text.parse() {
            scanner.read_items(tokens, 0, 0);
            scanner.add_anchor(0, scanner.lines.len() + 1);
        }
        // proc-macro2 keeps each text that it has read, for as long as the thread lives.
        proc_macro2::extra::invalidate_current_thread_spans();
        let Scanner {
            mut scan, pinned, ..
        } = scanner;
        scan.anchors.retain(|anchor| anchor.line as usize > pinned);
        scan
    }
}

impl Scanner<'_> {
    /// `tokens` are those of a file, or of the body of the `mod`, `impl` or `trait` called `parent`.
    fn read_items(&mut self, tokens: TokenStream, parent: u64, depth: usize) {
        let mut item = Vec::new();
        for token in tokens {
            let is_inner_attribute =
                matches!(&item[..], [hash, bang] if is_punct(hash, '#') && is_punct(bang, '!'));
            let is_last = is_inner_attribute || is_punct(&token, ';') || braces(&token).is_some();
            item.push(token);
            if is_last {
                if !is_inner_attribute {
                    self.read_item(&item, parent, depth);
                }
                item.clear();
            }
        }
        self.read_code(&item, false, depth);
    }

    fn read_item(&mut self, item: &[TokenTree], parent: u64, depth: usize) {
        let mut header = item;
        let mut is_for_tests = false;
        while let [hash, TokenTree::Group(attribute), rest @ ..] = header
            && is_punct(hash, '#')
        {
            let mut words = attribute.stream().into_iter();
            is_for_tests |= match (words.next(), words.next()) {
                (Some(word), None) => is_word(&word, "test"),
                (Some(word), Some(list)) => is_word(&word, "cfg") && list.to_string() == "(test)",
                _ => false,
            };
            header = rest;
        }
        let words = header.iter().take_while(|token| !is_punct(token, '='));
        let words = words.filter(|token| matches!(token, TokenTree::Ident(_)));
        let words = Vec::from_iter(words.map(TokenTree::to_string));
        // What follows a function's name is its signature, which an edit may change.
        let name = match words.iter().position(|word| word == "fn") {
            Some(keyword) => words.get(keyword..keyword + 2).unwrap_or_default(),
            None => &words[..],
        };
        let key = self.unique_key(parent, name);
        self.anchor_at(key, item[0].span());
        let has = |keyword: &str| words.iter().any(|word| word == keyword);
        let holds_items =
            (has("mod") || has("impl") || has("trait")) && !has("fn") && !has("macro_rules");
        let (last, before) = item.split_last().expect("an item has a token");
        match braces(last).filter(|_| holds_items && depth < MAX_DEPTH) {
            _ if is_for_tests => {}
            Some(body) => {
                self.read_code(before, false, depth);
                self.read_items(body.stream(), key, depth + 1);
                self.anchor_at(!key, body.span_close());
            }
            None => self.read_code(item, false, depth),
        }
    }

    fn unique_key(&mut self, parent: u64, name: &[String]) -> u64 {
        let hasher = BuildHasherDefault::<DefaultHasher>::new();
        let name = hasher.hash_one((parent, name));
        let occurrences = self.occurrences.entry(name).or_default();
        *occurrences += 1;
        hasher.hash_one((name, *occurrences))
    }

    /// Only a token that is first on its line makes an anchor. That line then starts neither in a
    /// string nor in a comment.
    fn anchor_at(&mut self, key: u64, token: proc_macro2::Span) {
        let start = token.start();
        let mut before = self.lines[start.line - 1].chars().take(start.column);
        if before.all(|c| c == ' ' || c == '\t') {
            self.add_anchor(key, start.line);
        }
    }

    fn add_anchor(&mut self, key: u64, line: usize) {
        let line = line as u32;
        if self.scan.anchors.last().is_none_or(|last| last.line < line) {
            self.scan.anchors.push(Anchor { key, line });
        }
    }

    fn read_code(&mut self, tokens: &[TokenTree], mut is_in_macro: bool, depth: usize) {
        if depth >= MAX_DEPTH {
            self.scan.sees_all_lines = true;
            return;
        }
        for (index, token) in tokens.iter().enumerate() {
            match token {
                TokenTree::Group(group) => {
                    let inside = Vec::from_iter(group.stream());
                    // Documentation and a module's path name files without reading them.
                    let is_inert = group.delimiter() == Delimiter::Bracket
                        && matches!(&inside[..], [name, equals, TokenTree::Literal(_)]
                            if (is_word(name, "doc") || is_word(name, "path")) && is_punct(equals, '='));
                    self.scan.has_path_attribute |= is_inert && is_word(&inside[0], "path");
                    if !is_inert {
                        self.read_code(&inside, is_in_macro, depth + 1);
                    }
                }
                TokenTree::Ident(word) => {
                    is_in_macro |= word == "macro_rules";
                    self.read_word(tokens, index, is_in_macro);
                }
                TokenTree::Literal(literal) => self.read_literal(&literal.to_string()),
                TokenTree::Punct(_) => {}
            }
        }
    }

    fn read_word(&mut self, tokens: &[TokenTree], index: usize, is_in_macro: bool) {
        let (word, after) = (&tokens[index], &tokens[index + 1..]);
        let is_in_path =
            matches!(&tokens[..index], [.., one, two] if is_punct(one, ':') && is_punct(two, ':'));
        let is_macro_call = matches!(after, [bang, TokenTree::Group(_), ..] if is_punct(bang, '!'));
        let is_any = |names: &[&str]| names.iter().any(|name| is_word(word, name));
        let asks_for_caller = is_in_path && is_word(word, "caller");
        if asks_for_caller || (is_macro_call && is_any(&["line", "dbg", "file"])) {
            // With the file's name, code can read the file, or make what looks like a `Location`.
            let line = if is_word(word, "file") {
                usize::MAX
            } else {
                word.span().start().line
            };
            self.pinned = self.pinned.max(line);
            self.scan.asks_for_lines = true;
            self.scan.asks_for_caller |= asks_for_caller;
            self.scan.sees_all_lines |= is_in_macro;
        }
        // As in `use std::line as here`. A variable called `line` is only ever cast to a number.
        let is_renamed = matches!(after, [keyword, new, ..]
            if is_word(keyword, "as") && !NUMBERS.iter().any(|number| is_word(new, number)));
        self.scan.sees_all_lines |=
            is_any(&RECORDS_LINES) || (is_any(&["line", "dbg"]) && is_renamed);
        self.scan.includes_code |= is_macro_call && is_word(word, "include");
        self.scan.tracks_caller |= is_word(word, "track_caller");
    }

    fn read_literal(&mut self, literal: &str) {
        let Some((_, text)) = literal.trim_end_matches(['"', '#']).split_once('"') else {
            return;
        };
        let parts = Vec::from_iter(text.split(['/', '=']));
        let last = parts[parts.len() - 1];
        if last.ends_with(".rs") {
            // The last `*` of a pattern, or the last `{}` of a format, stands for anything.
            let end = last.rsplit(['*', '}']).next().unwrap_or(last);
            self.scan.named_files.insert(end.into());
        } else if parts.contains(&"src") && !last.contains('.') {
            // A folder of sources, which a macro or a build script may read whole.
            self.scan.named_files.insert(".rs".into());
        }
    }
}

fn is_punct(token: &TokenTree, wanted: char) -> bool {
    matches!(token, TokenTree::Punct(punct) if punct.as_char() == wanted)
}

fn is_word(token: &TokenTree, wanted: &str) -> bool {
    matches!(token, TokenTree::Ident(word) if word == wanted)
}

fn braces(token: &TokenTree) -> Option<&Group> {
    match token {
        TokenTree::Group(group) if group.delimiter() == Delimiter::Brace => Some(group),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn anchored(text: &str) -> Vec<u32> {
        Scan::of(text)
            .anchors
            .iter()
            .map(|anchor| anchor.line)
            .collect()
    }

    #[test]
    fn items_are_anchored_at_any_depth_but_never_inside_a_string_or_a_comment() {
        let text = "//! Docs.\n\n/// More.\nfn a() {\n    b();\n}\nimpl A {\n    fn b() {}\n}\n\
                    const S: &str = \"\nfn c() {}\n\"; fn d() {}\n/*\n*/ fn e() {}\n";
        assert_eq!(anchored(text), [3, 7, 8, 9, 10, 15]);
        assert_eq!(anchored("fn a() {\nfn b() {}\n"), [0; 0]);
    }

    #[test]
    fn nothing_moves_that_could_see_it() {
        let around = |code: &str| format!("fn a() {{}}\nfn b() {{}}\n{code}\nfn d() {{}}\n");
        for code in ["line!()", "std::dbg!(1)", "Location::caller()"] {
            assert_eq!(anchored(&around(&format!("fn c() {{ {code}; }}"))), [4, 5]);
            let in_macro = Scan::of(&format!("macro_rules! m {{ () => {{ {code} }} }}"));
            assert!(in_macro.sees_all_lines);
        }
        assert_eq!(anchored(&around("fn c() { file!(); }")), [0; 0]);
        for code in [
            "#[cfg(test)] mod tests { fn c() { dbg!(); } }",
            "fn c() { (line as u64, line != (1)); }",
        ] {
            assert_eq!(anchored(&around(code)), [2, 3, 4, 5]);
            assert!(!Scan::of(code).sees_all_lines);
        }
        for code in [
            "use std::line as here;",
            "use std::{fmt, dbg as show};",
            "use snafu::Snafu;",
        ] {
            assert!(Scan::of(code).sees_all_lines, "{code}");
        }
    }

    #[test]
    fn files_that_may_be_read_as_data_are_named() {
        let named = |code: &str| Vec::from_iter(Scan::of(code).named_files);
        assert_eq!(
            named(r#"const A: &str = include_str!("../a.rs");"#),
            ["a.rs"]
        );
        assert_eq!(
            named(r##"m!(r#"src/**/*.rs"#, "{name}_x.rs");"##),
            [".rs", "_x.rs"]
        );
        assert_eq!(
            named(r#"include_dir!("$CARGO_MANIFEST_DIR/src");"#),
            [".rs"]
        );
        assert_eq!(
            named("/// See a.rs\n#[path = \"b.rs\"] mod b; m!(\"src/a.proto\");"),
            [""; 0]
        );
    }
}
