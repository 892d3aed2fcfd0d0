//! Decodes text files that people wrote, and escapes untrusted text for a log or a terminal.

use crate::source::Reason;
use std::borrow::Cow;

/// An encoding that [`decode`] does not read. The message says what to do.
#[derive(Debug, thiserror::Error)]
pub enum EncodingError {
    /// It has a UTF-16 byte-order mark, but is not valid UTF-16.
    #[error("it is damaged UTF-16: save it as UTF-8")]
    DamagedUtf16,
    /// It looks like UTF-16, but has no byte-order mark.
    #[error("it is UTF-16 without a byte-order mark: save it as UTF-8")]
    UnmarkedUtf16,
    /// It has a UTF-32 byte-order mark.
    #[error("it is UTF-32: save it as UTF-8")]
    Utf32,
    /// It has no byte-order mark, and is not valid UTF-8.
    #[error(
        "it is in a legacy encoding such as Windows-1252 or Latin-1 (byte 0x{byte:02X} on line \
         {line}): save it as UTF-8"
    )]
    Legacy {
        /// The first invalid byte.
        byte: u8,
        /// Its line, from 1.
        line: usize,
    },
}

/// Decodes UTF-8, or UTF-16 with a byte-order mark, and drops the mark.
pub fn decode(bytes: &[u8]) -> Result<Cow<'_, str>, EncodingError> {
    let utf16 = |data: &[u8], unit: fn([u8; 2]) -> u16| {
        let (pairs, odd) = data.as_chunks();
        let text = char::decode_utf16(pairs.iter().copied().map(unit)).collect();
        match text {
            Ok(text) if odd.is_empty() => Ok(Cow::Owned(text)),
            _ => Err(EncodingError::DamagedUtf16),
        }
    };
    match bytes {
        [0xFF, 0xFE, 0, 0, ..] | [0, 0, 0xFE, 0xFF, ..] => Err(EncodingError::Utf32),
        [0xFF, 0xFE, data @ ..] => utf16(data, u16::from_le_bytes),
        [0xFE, 0xFF, data @ ..] => utf16(data, u16::from_be_bytes),
        [1..=255, 0, ..] | [0, 1..=255, ..] => Err(EncodingError::UnmarkedUtf16),
        _ => match std::str::from_utf8(bytes) {
            Ok(text) => Ok(Cow::Borrowed(text.trim_start_matches('\u{FEFF}'))),
            Err(error) => {
                let at = error.valid_up_to();
                Err(EncodingError::Legacy {
                    byte: bytes[at],
                    line: line_at(bytes, at),
                })
            }
        },
    }
}

/// The line, counted from 1, that holds the byte at `offset`.
pub fn line_at(text: &[u8], offset: usize) -> usize {
    1 + text.iter().take(offset).filter(|b| **b == b'\n').count()
}

/// Reads a file that a person wrote. The error names it.
pub fn read(path: &std::path::Path) -> Result<String, Reason> {
    let unreadable = |cause: String| format!("cannot read {}: {cause}", path.display());
    let bytes = std::fs::read(path).map_err(|error| unreadable(error.to_string()))?;
    let text = decode(&bytes).map_err(|error| unreadable(error.to_string()))?;
    Ok(text.into_owned())
}

/// Escapes every control character, so the text is one line and moves no cursor.
pub fn one_line(text: &str) -> Cow<'_, str> {
    escape(text, &[])
}

/// Leaves out the escape sequences that only colour a text. Others stay, to be escaped when shown.
pub fn without_colours(text: &str) -> Cow<'_, str> {
    const START: &str = "\x1b[";
    let Some((before, rest)) = text.split_once(START) else {
        return text.into();
    };
    let mut plain = before.to_owned();
    for part in rest.split(START) {
        let after_numbers = part.trim_start_matches(|c: char| c.is_ascii_digit() || c == ';');
        match after_numbers.strip_prefix('m') {
            Some(coloured) => plain.push_str(coloured),
            None => plain.extend([START, part]),
        }
    }
    plain.into()
}

/// Escapes control characters other than line breaks and tabs.
pub fn printable(text: &str) -> Cow<'_, str> {
    escape(text, &['\n', '\t'])
}

fn escape<'a>(text: &'a str, allowed: &[char]) -> Cow<'a, str> {
    let is_harmful = |c: char| c.is_control() && !allowed.contains(&c);
    if !text.contains(is_harmful) {
        return text.into();
    }
    let mut escaped = String::new();
    for c in text.chars() {
        if is_harmful(c) {
            escaped.extend(c.escape_default());
        } else {
            escaped.push(c);
        }
    }
    escaped.into()
}

#[cfg(test)]
mod tests {
    use super::decode;

    #[test]
    fn marked_encodings_decode_and_others_are_named() {
        for bytes in [
            &b"\xEF\xBB\xBFa\xC3\xA9"[..],
            b"\xFF\xFEa\0\xE9\0",
            b"\xFE\xFF\0a\0\xE9",
        ] {
            assert_eq!(decode(bytes).unwrap(), "aé");
        }
        for (bytes, named) in [
            (&b"a\n\xE9"[..], "Latin-1 (byte 0xE9 on line 2)"),
            (b"a\0b\0", "UTF-16 without"),
            (b"\xFF\xFE\0\0a\0\0\0", "UTF-32"),
            (b"\xFF\xFEa", "damaged UTF-16"),
        ] {
            assert!(
                decode(bytes).unwrap_err().to_string().contains(named),
                "{named}"
            );
        }
    }
}
