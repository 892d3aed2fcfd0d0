//! The one place where bytes that people typed become text.

use std::borrow::Cow;

/// Decodes UTF-8, or UTF-16 with a byte-order mark, and drops the mark.
/// For any other encoding the error names it and says what to do.
pub fn decode(bytes: &[u8]) -> Result<Cow<'_, str>, String> {
    let refuse = |what: &str| format!("it is {what}: save it as UTF-8");
    let utf16 = |data: &[u8], unit: fn([u8; 2]) -> u16| {
        let (pairs, odd) = data.as_chunks();
        let text = char::decode_utf16(pairs.iter().copied().map(unit)).collect();
        match text {
            Ok(text) if odd.is_empty() => Ok(Cow::Owned(text)),
            _ => Err(refuse("damaged UTF-16")),
        }
    };
    match bytes {
        [0xFF, 0xFE, 0, 0, ..] | [0, 0, 0xFE, 0xFF, ..] => Err(refuse("UTF-32")),
        [0xFF, 0xFE, data @ ..] => utf16(data, u16::from_le_bytes),
        [0xFE, 0xFF, data @ ..] => utf16(data, u16::from_be_bytes),
        [1..=255, 0, ..] | [0, 1..=255, ..] => Err(refuse("UTF-16 without a byte-order mark")),
        _ => match std::str::from_utf8(bytes) {
            Ok(text) => Ok(Cow::Borrowed(text.trim_start_matches('\u{FEFF}'))),
            Err(error) => {
                let at = error.valid_up_to();
                Err(refuse(&format!(
                    "in a legacy encoding such as Windows-1252 or Latin-1 (byte 0x{:02X} on line {})",
                    bytes[at],
                    line_at(bytes, at),
                )))
            }
        },
    }
}

/// The line, counted from 1, that holds the byte at `offset`.
pub fn line_at(text: &[u8], offset: usize) -> usize {
    1 + text.iter().take(offset).filter(|b| **b == b'\n').count()
}

#[cfg(test)]
mod tests {
    use super::decode;

    #[test]
    fn marked_encodings_decode_and_others_are_named() {
        for bytes in [&b"\xEF\xBB\xBFa\xC3\xA9"[..], b"\xFF\xFEa\0\xE9\0", b"\xFE\xFF\0a\0\xE9"] {
            assert_eq!(decode(bytes).unwrap(), "aé");
        }
        for (bytes, named) in [
            (&b"a\n\xE9"[..], "Latin-1 (byte 0xE9 on line 2)"),
            (b"a\0b\0", "UTF-16 without"),
            (b"\xFF\xFE\0\0a\0\0\0", "UTF-32"),
            (b"\xFF\xFEa", "damaged UTF-16"),
        ] {
            assert!(decode(bytes).unwrap_err().contains(named), "{named}");
        }
    }
}
