//! Hands a call's JSON to a function's parameters, by name or by position.
//!
//! The outer object or array is walked here, in code that is compiled once. Only the decoding of
//! each value is instantiated in the plugin, which keeps rebuilds short.

use crate::abi::Status;
use crate::item::Function;
use crate::outcome::Failure;
use serde::de::DeserializeOwned;
use serde_json::Value;
use std::borrow::Cow;
use std::fmt::Display;

/// The arguments of one call, read once from left to right.
pub struct Arguments<'a> {
    function: &'static Function,
    rest: &'a [u8],
    shape: Shape,
    seen: usize,
    current: usize,
}

#[derive(Clone, Copy)]
enum Shape {
    Nothing,
    /// Neither an array nor an object: it is the first argument.
    Single,
    ByPosition,
    ByName,
}

impl<'a> Arguments<'a> {
    /// Those in `json`, for this function.
    pub fn new(function: &'static Function, json: &'a [u8]) -> Self {
        let (shape, rest) = match skip_space(json) {
            [] => (Shape::Nothing, &b""[..]),
            [b'n', b'u', b'l', b'l', rest @ ..] if skip_space(rest).is_empty() => {
                (Shape::Nothing, &b""[..])
            }
            [b'[', rest @ ..] => (Shape::ByPosition, rest),
            [b'{', rest @ ..] => (Shape::ByName, rest),
            single => (Shape::Single, single),
        };
        Self {
            function,
            rest,
            shape,
            seen: 0,
            current: 0,
        }
    }

    /// Moves to the next value and says which parameter it is for.
    pub fn next_index(&mut self) -> Result<Option<usize>, Failure> {
        let ended = match self.shape {
            Shape::Nothing => true,
            Shape::Single => self.seen > 0,
            Shape::ByPosition => self.eat(b']'),
            Shape::ByName => self.eat(b'}'),
        };
        if ended {
            return match skip_space(self.rest) {
                [] => Ok(None),
                _ => Err(self.reject("the arguments are not one JSON value")),
            };
        }
        if self.seen > 0 && !self.eat(b',') {
            return Err(self.reject("the arguments are not JSON: expected `,` or their end"));
        }
        self.current = match self.shape {
            Shape::ByName => self.named()?,
            _ if self.seen < self.function.parameters.len() => self.seen,
            _ => return Err(self.reject("too many arguments")),
        };
        self.seen += 1;
        Ok(Some(self.current))
    }

    /// Decodes the value that [`Self::next_index`] moved to.
    pub fn decode<T: DeserializeOwned>(&mut self, slot: &mut Option<T>) -> Result<(), Failure> {
        match read(&mut self.rest) {
            Ok(value) => *slot = Some(value),
            Err(error) => return Err(self.mismatch(error)),
        }
        Ok(())
    }

    /// The argument. One that was left out is decoded from `null`, so that an `Option` becomes
    /// `None`.
    pub fn or_absent<T: DeserializeOwned>(
        &self,
        index: usize,
        given: Option<T>,
    ) -> Result<T, Failure> {
        match given {
            Some(value) => Ok(value),
            None => read(&mut &b"null"[..]).map_err(|_| self.missing(index)),
        }
    }

    /// Reads `"name":`, and returns the index of the parameter with that name.
    fn named(&mut self) -> Result<usize, Failure> {
        let name = match self.key() {
            Some(name) if self.eat(b':') => name,
            _ => return Err(self.reject("the arguments are not JSON: expected a name")),
        };
        let mut parameters = self.function.parameters.iter();
        // A parameter named `_unused` also matches `unused`: the underscore only silences a
        // warning.
        let matches = |known: &str| known == name || known.strip_prefix('_') == Some(&name);
        let index = parameters.position(|parameter| matches(parameter.name));
        index.ok_or_else(|| self.reject(format_args!("unknown argument {name:?}")))
    }

    /// Reads an object key. It is scanned by hand, because a serde decoder for it would slow every
    /// first build.
    fn key(&mut self) -> Option<Cow<'a, str>> {
        let json = skip_space(self.rest);
        let mut is_escaped = false;
        let length = json.strip_prefix(b"\"")?.iter().position(|byte| {
            let is_end = *byte == b'"' && !is_escaped;
            is_escaped = *byte == b'\\' && !is_escaped;
            is_end
        })?;
        let (quoted, rest) = json.split_at(length + 2);
        self.rest = rest;
        match str::from_utf8(quoted).ok()? {
            text if text.contains('\\') => {
                Some(text.parse::<Value>().ok()?.as_str()?.to_owned().into())
            }
            text => Some(text[1..=length].into()),
        }
    }

    /// Consumes `wanted` if it comes next, after any white space.
    fn eat(&mut self, wanted: u8) -> bool {
        let Some(rest) = skip_space(self.rest).strip_prefix(&[wanted]) else {
            return false;
        };
        self.rest = rest;
        true
    }

    #[cold]
    fn mismatch(&self, error: Option<serde_json::Error>) -> Failure {
        let name = self.function.parameters[self.current].name;
        let text = error.map_or("it has no value".into(), |error| error.to_string());
        // The position counts from the start of this value, which would only mislead.
        let cause = text.rsplit_once(" at line ").map_or(&*text, |cut| cut.0);
        self.reject(format_args!("argument `{name}`: {cause}"))
    }

    #[cold]
    fn missing(&self, index: usize) -> Failure {
        let name = self.function.parameters[index].name;
        self.reject(format_args!("missing argument `{name}`"))
    }

    #[cold]
    fn reject(&self, cause: impl Display) -> Failure {
        let parameters = self.function.parameters.iter();
        let list: Vec<_> = parameters.map(|p| [p.name, p.ty].join(": ")).collect();
        let (name, list) = (self.function.name, list.join(", "));
        let hint = match (self.function.parameters, self.shape) {
            ([only], Shape::ByPosition | Shape::ByName) => {
                format!(
                    "; a list or object that is all of `{}` goes inside [ ]",
                    only.name
                )
            }
            _ => String::new(),
        };
        let message = format!("{cause}; the command is {name}({list}){hint}");
        Failure::new(Status::BAD_ARGUMENTS, message)
    }
}

/// JSON's white space, which unlike ASCII's has no form feed.
fn skip_space(mut json: &[u8]) -> &[u8] {
    while let [b' ' | b'\t' | b'\n' | b'\r', rest @ ..] = json {
        json = rest;
    }
    json
}

/// Decodes the first value of `json` and advances past it. The host has already bounded its depth.
fn read<T: DeserializeOwned>(json: &mut &[u8]) -> Result<T, Option<serde_json::Error>> {
    let mut values = if let [b'[' | b'{', ..] = skip_space(json) {
        let mut decoder = serde_json::Deserializer::from_slice(json);
        decoder.disable_recursion_limit();
        decoder.into_iter()
    } else {
        // Moving a decoder that has just been changed stalls the CPU for a tenth of a quick call.
        serde_json::StreamDeserializer::new(serde_json::de::SliceRead::new(json))
    };
    let value = values.next().ok_or(None)?.map_err(Some)?;
    *json = &json[values.byte_offset()..];
    Ok(value)
}

#[cfg(test)]
mod tests {
    use crate::abi::{Op, Reply, Request};

    fn greet(name: &str, times: Option<usize>) -> String {
        name.repeat(times.unwrap_or(1))
    }
    crate::__register! {
        caller Command plain "greet" greet "" "String"
        ([0] name "name" "&str" [String] [&name])
        ([1] times "times" "Option<usize>" [Option<usize>] [times])
    }

    #[test]
    fn arguments_go_by_name_or_position_and_mistakes_are_named() {
        let cases = [
            (r#"["a", 2]"#, r#""aa""#),
            (r#" { "times" : 2 , "name" : "\n" } "#, r#""\n\n""#),
            (r#"{"n\u0061me":"a"}"#, r#""a""#),
            (r#""a""#, r#""a""#),
            ("", "missing argument `name`"),
            ("[]", "missing argument `name`"),
            (r#"["a",1,2]"#, "too many arguments"),
            (r#"["a","b"]"#, "argument `times`: invalid type: string"),
            (r#"{"nme":"a"}"#, "unknown argument \"nme\""),
            (r#"{"":"a"}"#, "unknown argument \"\""),
            (r#"{"a\"\\":"a"}"#, r#"unknown argument "a\"\\""#),
            (r#"{"\x":"a"}"#, "the arguments are not JSON"),
            (r#"{"name"#, "the arguments are not JSON"),
            (r#"["a",]"#, "argument `times`"),
            (r#"["a" 1]"#, "the arguments are not JSON"),
            (r#"["a""#, "the arguments are not JSON"),
            (r#"{"name":"a",}"#, "the arguments are not JSON"),
            ("[\"a\"]\x0C", "the arguments are not one JSON value"),
            (r#"["a"]]"#, "the arguments are not one JSON value"),
        ];
        for (json, expected) in cases {
            let mut answer = Vec::new();
            let request = Request::new(Op::CALL, "greet", json.as_bytes());
            crate::entry::invoke(&request, &mut Reply::into(&mut answer));
            let answer = String::from_utf8(answer).unwrap();
            assert!(answer.starts_with(expected), "{json} gave {answer}");
        }
    }
}
