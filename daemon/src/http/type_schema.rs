//! The JSON Schema of a standard Rust type, from how it is written in a command's signature.
//!
//! The daemon works it out so that no plugin has to compile anything for it. Any other type, and an
//! alias too, gets the schema that allows everything.

use serde_json::{Value, json};

/// A library's text is its own, and must not be able to exhaust the stack.
const MAX_DEPTH: usize = 32;

pub(super) fn of(written: &str) -> Value {
    schema(written, 0)
}

/// A command's result is what it gives when it succeeds.
pub(super) fn of_result(written: &str) -> Value {
    match generic(written) {
        ("Result", arguments) => of(arguments.first().unwrap_or(&"")),
        _ => of(written),
    }
}

pub(super) fn is_optional(written: &str) -> bool {
    generic(written).0 == "Option"
}

fn schema(written: &str, depth: usize) -> Value {
    if depth > MAX_DEPTH {
        return json!({});
    }
    let inner = |written: &str| schema(written, depth + 1);
    let written = written.trim();
    if let Some(referent) = written.strip_prefix('&') {
        let lifetime = referent.strip_prefix('\'');
        return inner(lifetime.map_or(referent, |rest| {
            rest.trim_start_matches(|c: char| c.is_alphanumeric() || c == '_')
        }));
    }
    if let Some(inside) = between(written, '(', ')') {
        let items = Vec::from_iter(split(inside, ',').into_iter().map(inner));
        return match items.len() {
            0 => json!({ "type": "null" }),
            1 if !inside.trim_end().ends_with(',') => inner(inside),
            length => {
                json!({ "type": "array", "prefixItems": items, "minItems": length, "maxItems": length })
            }
        };
    }
    if let Some(inside) = between(written, '[', ']') {
        let parts = split(inside, ';');
        let mut array = json!({ "type": "array", "items": inner(parts.first().unwrap_or(&"")) });
        if let Some(Ok(length)) = parts.get(1).map(|length| length.parse::<usize>()) {
            (array["minItems"], array["maxItems"]) = (length.into(), length.into());
        }
        return array;
    }
    let integer = |min: i64, max: i64| json!({ "type": "integer", "minimum": min, "maximum": max });
    let (name, arguments) = generic(written);
    match (name, &arguments[..]) {
        ("bool", []) => json!({ "type": "boolean" }),
        ("u8", []) => integer(0, u8::MAX.into()),
        ("u16", []) => integer(0, u16::MAX.into()),
        ("u32", []) => integer(0, u32::MAX.into()),
        ("i8", []) => integer(i8::MIN.into(), i8::MAX.into()),
        ("i16", []) => integer(i16::MIN.into(), i16::MAX.into()),
        ("i32", []) => json!({ "type": "integer", "format": "int32" }),
        ("i64" | "isize", []) => json!({ "type": "integer", "format": "int64" }),
        ("i128", []) => json!({ "type": "integer" }),
        ("u64" | "u128" | "usize", []) => json!({ "type": "integer", "minimum": 0 }),
        ("NonZeroU8" | "NonZeroU16" | "NonZeroU32" | "NonZeroU64" | "NonZeroUsize", []) => {
            json!({ "type": "integer", "minimum": 1 })
        }
        ("f32" | "f64", []) => json!({ "type": "number" }),
        ("char", []) => json!({ "type": "string", "minLength": 1, "maxLength": 1 }),
        (
            "str" | "String" | "Path" | "PathBuf" | "IpAddr" | "Ipv4Addr" | "Ipv6Addr"
            | "SocketAddr",
            [],
        ) => {
            json!({ "type": "string" })
        }
        ("Box" | "Arc" | "Rc" | "Cow", [held]) => inner(held),
        ("Option", [some]) => json!({ "anyOf": [inner(some), { "type": "null" }] }),
        ("Vec" | "VecDeque" | "LinkedList" | "BinaryHeap" | "HashSet" | "BTreeSet", [item, ..]) => {
            json!({ "type": "array", "items": inner(item) })
        }
        ("HashMap" | "BTreeMap" | "Map", [_, value, ..]) => {
            json!({ "type": "object", "additionalProperties": inner(value) })
        }
        _ => json!({}),
    }
}

/// A type's name without its path, and its arguments without the lifetimes.
fn generic(written: &str) -> (&str, Vec<&str>) {
    let (path, rest) = written.split_at(written.find('<').unwrap_or(written.len()));
    let mut arguments = split(between(rest.trim(), '<', '>').unwrap_or_default(), ',');
    arguments.retain(|argument| !argument.starts_with('\''));
    (path.rsplit("::").next().unwrap_or(path).trim(), arguments)
}

fn between(text: &str, open: char, close: char) -> Option<&str> {
    text.strip_prefix(open)?.strip_suffix(close)
}

/// Splits at each `separator` that is in no brackets.
fn split(text: &str, separator: char) -> Vec<&str> {
    let mut depth = 0;
    let parts = text.split(|c| {
        depth += i32::from("<([".contains(c)) - i32::from(">)]".contains(c));
        c == separator && depth == 0
    });
    parts
        .map(str::trim)
        .filter(|part| !part.is_empty())
        .collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn standard_types_are_known_at_any_depth_and_others_allow_everything() {
        let (text, any) = (json!({ "type": "string" }), json!({}));
        let pair =
            json!({ "type": "array", "prefixItems": [text, any], "minItems": 2, "maxItems": 2 });
        for (written, expected) in [
            ("&'static str", text.clone()),
            ("std::borrow::Cow<'a, str>", text.clone()),
            ("()", json!({ "type": "null" })),
            (
                "&'a[(String, Order<u8>)]",
                json!({ "type": "array", "items": pair }),
            ),
            (
                "[String; 3]",
                json!({ "type": "array", "items": text, "minItems": 3, "maxItems": 3 }),
            ),
            (
                "HashMap<u8, (&str, Value)>",
                json!({ "type": "object", "additionalProperties": pair }),
            ),
            (
                "Option<String>",
                json!({ "anyOf": [text, { "type": "null" }] }),
            ),
            ("impl Serialize", any.clone()),
            ("Vec<", any.clone()),
        ] {
            assert_eq!(of(written), expected, "{written}");
        }
        assert_eq!(of_result("std::io::Result<String>"), text);
        assert_eq!(of(&"&".repeat(100_000)), any);
    }
}
