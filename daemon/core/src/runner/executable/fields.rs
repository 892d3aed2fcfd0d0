//! Reads the JSON object that an executable prints, as Go's `encoding/json` does.
//!
//! The conventions come from Go hosts, so a program may rely on Go's rules: a name matches in any
//! case, a null is as good as no field, the last of several wins, and a wrong type is an error.

use super::private_copy::excerpt;
use serde::de::{Deserialize, Deserializer, MapAccess, Visitor};
use serde_json::value::RawValue;
use std::borrow::Cow;

/// An object's fields in their order, each value as it was written.
pub(in crate::runner) struct Fields<'a>(Vec<(String, &'a RawValue)>);

/// A program's output as text, without a byte-order mark.
pub(in crate::runner) fn decode(output: &[u8]) -> Result<Cow<'_, str>, String> {
    replug_watcher::text::decode(output).map_err(|why| format!("its output cannot be read: {why}"))
}

impl<'a> Fields<'a> {
    pub fn parse(output: &'a str) -> Result<Self, String> {
        serde_json::from_str(output).map_err(|_| {
            format!(
                "it printed {:?}, which is no JSON object: \
                 print only the reply to stdout, and the rest to stderr",
                excerpt(output.trim_ascii().as_bytes())
            )
        })
    }

    /// The field `name`, if it is there. `expected` describes `T` for the error.
    pub fn get<T: Deserialize<'a>>(&self, name: &str, expected: &str) -> Result<Option<T>, String> {
        let mut found = None;
        for (key, value) in &self.0 {
            let json = value.get();
            if key.eq_ignore_ascii_case(name) && json != "null" {
                let wrong = |_| {
                    let shown = excerpt(crate::model::json::compact(json).as_bytes());
                    format!("its `{key}` must be {expected}, but is {shown}")
                };
                found = Some(serde_json::from_str(json).map_err(wrong)?);
            }
        }
        Ok(found)
    }

    pub fn text(&self, name: &str) -> Result<Option<String>, String> {
        self.get(name, "a text")
    }

    pub fn texts(&self, name: &str) -> Result<Vec<String>, String> {
        Ok(self.get(name, "a list of texts")?.unwrap_or_default())
    }
}

// A map would lose the order and the repeated names, which decide what wins.
impl<'de> Deserialize<'de> for Fields<'de> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(FieldsVisitor)
    }
}

struct FieldsVisitor;

impl<'de> Visitor<'de> for FieldsVisitor {
    type Value = Fields<'de>;

    fn expecting(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut object: A) -> Result<Fields<'de>, A::Error> {
        let mut fields = Vec::new();
        while let Some(field) = object.next_entry()? {
            fields.push(field);
        }
        Ok(Fields(fields))
    }
}
