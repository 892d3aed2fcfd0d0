//! JSON as text. A `serde_json::Value` rounds numbers, so what only passes through is never one.

/// Valid JSON on one line, without the white space between its tokens. Nothing else changes.
pub(crate) fn compact(json: &str) -> String {
    let mut compacted = String::with_capacity(json.len());
    let (mut in_string, mut is_escaped) = (false, false);
    for c in json.chars() {
        if in_string || !c.is_ascii_whitespace() {
            compacted.push(c);
        }
        if c == '"' && !is_escaped {
            in_string = !in_string;
        }
        is_escaped = c == '\\' && !is_escaped;
    }
    compacted
}

#[cfg(test)]
mod tests {
    #[test]
    fn white_space_stays_only_in_strings() {
        let json = "{ \"a \\\" b\" :\r\n\t[ \"\\\\\" , 1.10 ] }";
        assert_eq!(super::compact(json), r#"{"a \" b":["\\",1.10]}"#);
    }
}
