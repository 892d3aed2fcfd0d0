//! Reads the options of `#[every]` and `#[cron]`.

use crate::tokens::{Misuse, flatten, is_punct, is_word, string_value};
use proc_macro::{Span, TokenStream};

pub struct Options {
    /// The period or the pattern.
    pub when: String,
    /// Empty for UTC.
    pub zone: String,
    pub is_fleet: bool,
}

impl Options {
    /// `kind` is the attribute's name.
    pub fn parse(kind: &str, attribute: TokenStream) -> Result<Self, Misuse> {
        let misuse = |span| {
            let usage = match kind {
                "every" => r#"write `#[every("5m")]` or `#[every("5m", fleet)]`"#,
                _ => {
                    r#"write `#[cron("0 3 * * *")]`, perhaps with `, zone = "Europe/Berlin"` or `, fleet`"#
                }
            };
            Misuse::new(span, usage)
        };
        let tokens = Vec::from_iter(flatten(attribute));
        let mut parts = tokens.split(|token| is_punct(token, ','));
        let when = match parts.next() {
            Some([when]) => string_value(when),
            _ => None,
        };
        let mut options = Self {
            when: when.ok_or_else(|| misuse(Span::call_site()))?,
            zone: String::new(),
            is_fleet: false,
        };
        for part in parts {
            match part {
                [] => {}
                [word] if is_word(word, "fleet") => options.is_fleet = true,
                [word, equals, zone]
                    if kind == "cron" && is_word(word, "zone") && is_punct(equals, '=') =>
                {
                    options.zone = string_value(zone).ok_or_else(|| misuse(zone.span()))?;
                }
                [other, ..] => return Err(misuse(other.span())),
            }
        }
        Ok(options)
    }
}
