//! Finds what a saved value has lost on its way through a version's own type.
//!
//! Where it cannot be sure, it says that something is lost. That costs only a copy.

use replug_sdk::abi::state_format::*;
use std::collections::{BTreeSet, HashMap};
use std::hash::{DefaultHasher, Hash, Hasher};

/// Below this depth, any difference counts as a loss.
const MAX_DEPTH: usize = 64;
const SMALL: usize = 1024;
const MAX_NAMED: usize = 5;

/// What `before` has and `after` lacks, in words. Both are one state as the SDK saves it.
pub(crate) fn dropped(before: &[u8], after: &[u8]) -> Option<String> {
    // A plugin in another language has a format of its own, and answers for that itself.
    let (before, after) = (
        before.strip_prefix(HEADER_OF_ONE)?,
        after.strip_prefix(HEADER_OF_ONE)?,
    );
    let mut losses = Losses::default();
    losses.find(before, after, None, 0);
    let mut parts = Vec::from_iter(losses.fields.iter().map(|field| format!("`{field}`")));
    parts.extend(losses.has_more.then(|| "some values".into()));
    (!parts.is_empty()).then(|| parts.join(", "))
}

#[derive(Default)]
struct Losses<'a> {
    fields: BTreeSet<&'a str>,
    has_more: bool,
}

impl<'a> Losses<'a> {
    /// `field` is the innermost one that the two values lie in.
    fn find(&mut self, before: &'a [u8], after: &[u8], field: Option<&'a str>, depth: usize) {
        // A small struct is quicker to go through than to hash.
        let is_small_map = before.len() < SMALL
            && matches!(token(before), Some((Token::Map, _)))
            && depth < MAX_DEPTH;
        let has_same_content =
            || fingerprint(before).is_some_and(|own| Some(own) == fingerprint(after));
        if before == after || (!is_small_map && has_same_content()) {
            return;
        }
        match (token(before), token(after)) {
            (Some((Token::Map, before)), Some((Token::Map, after))) if depth < MAX_DEPTH => {
                // The entries of a struct come in the same order, so as a rule none has to be remembered.
                let (mut unseen, mut passed) = (entries(after), HashMap::new());
                for (key, value) in entries(before) {
                    let mut kept = if passed.is_empty() {
                        None
                    } else {
                        passed.remove(&fingerprint(key))
                    };
                    while kept.is_none()
                        && let Some((other, value)) = unseen.next()
                    {
                        if other == key || fingerprint(other) == fingerprint(key) {
                            kept = Some(value);
                        } else {
                            passed.insert(fingerprint(other), value);
                        }
                    }
                    match kept {
                        Some(kept) if kept == value => {}
                        Some(kept) => self.find(value, kept, field_name(key).or(field), depth + 1),
                        None => self.add(value, field_name(key).or(field)),
                    }
                }
            }
            (Some((Token::List, before)), Some((Token::List, after))) if depth < MAX_DEPTH => {
                let mut kept = values(after);
                for value in values(before) {
                    match kept.next() {
                        Some(kept) => self.find(value, kept, field, depth + 1),
                        None => return self.note(field),
                    }
                }
            }
            _ => self.add(before, field),
        }
    }

    fn add(&mut self, lost: &[u8], field: Option<&'a str>) {
        let holds_nothing = matches!(lost, [UNIT | NONE] | [TEXT | BYTES, 0] | [LIST | MAP, END]);
        if !holds_nothing {
            self.note(field);
        }
    }

    fn note(&mut self, field: Option<&'a str>) {
        match field.filter(|field| self.fields.len() < MAX_NAMED || self.fields.contains(field)) {
            Some(field) => drop(self.fields.insert(field)),
            None => self.has_more = true,
        }
    }
}

/// The format does not tell a struct from a map, whose keys may be secrets such as session ids. So
/// only a key that reads like a field's name is ever shown.
fn field_name(key: &[u8]) -> Option<&str> {
    let (Token::Bytes(text), _) = token(key)? else {
        return None;
    };
    let words = text.split(|byte| b"_-".contains(byte) || byte.is_ascii_uppercase());
    let is_word = |word: &[u8]| {
        let letters = word
            .iter()
            .take_while(|byte| byte.is_ascii_lowercase())
            .count();
        letters <= 15 && word.len() - letters <= 2 && word[letters..].iter().all(u8::is_ascii_digit)
    };
    let is_name = (1..=40).contains(&text.len())
        && words.clone().count() <= 5
        && words.into_iter().all(is_word);
    str::from_utf8(text).ok().filter(|_| is_name)
}

/// One step of a value. Forms that can stand for each other without loss give the same token.
#[derive(Hash)]
enum Token<'a> {
    Nothing,
    Bool(bool),
    /// Whether it is negative, and its bits.
    Integer(bool, u128),
    Float(u64),
    Bytes(&'a [u8]),
    List,
    Map,
    End,
}

/// The first token, and what follows it. `None` if it is damaged.
fn token(mut rest: &[u8]) -> Option<(Token<'_>, &[u8])> {
    // A value may become optional, or stop being so.
    while let [SOME, inner @ ..] = rest {
        rest = inner;
    }
    let token = match *rest.split_off_first()? {
        UNIT | NONE => Token::Nothing,
        tag @ (FALSE | TRUE) => Token::Bool(tag == TRUE),
        tag @ (UNSIGNED | NEGATIVE) => Token::Integer(tag == NEGATIVE, number(&mut rest)?),
        FLOAT => match f64::from_bits(number(&mut rest)? as u64) {
            float if float.fract() != 0.0 || float.abs() >= 1e38 => Token::Float(float.to_bits()),
            whole if whole < 0.0 => Token::Integer(true, !(whole as i128) as u128),
            whole => Token::Integer(false, whole as u128),
        },
        TEXT | BYTES => {
            let length = number(&mut rest)?.try_into().ok()?;
            Token::Bytes(rest.split_off(..length)?)
        }
        LIST => Token::List,
        MAP => Token::Map,
        END => Token::End,
        _ => return None,
    };
    Some((token, rest))
}

fn number(rest: &mut &[u8]) -> Option<u128> {
    let length = rest.iter().take(19).position(|byte| *byte < 0x80)? + 1;
    let digits = rest.split_off(..length)?.iter().rev();
    Some(digits.fold(0, |number, digit| number << 7 | u128::from(digit & 0x7F)))
}

/// The values of a list or a map, given what follows its tag.
fn values(mut rest: &[u8]) -> impl Iterator<Item = &[u8]> {
    std::iter::from_fn(move || {
        let (mut after, mut open) = (rest, 0_usize);
        loop {
            let (token, further) = token(after)?;
            after = further;
            match token {
                Token::List | Token::Map => open += 1,
                Token::End => open = open.checked_sub(1)?,
                _ => {}
            }
            if open == 0 {
                return rest.split_off(..rest.len() - after.len());
            }
        }
    })
}

fn entries(rest: &[u8]) -> impl Iterator<Item = (&[u8], &[u8])> {
    let mut values = values(rest);
    std::iter::from_fn(move || values.next().zip(values.next()))
}

/// A hash that leaves the order of elements out, as a `HashMap` or a `HashSet` has another each time.
/// It needs no memory for them, so a state whose type is unchanged is compared in two passes.
fn fingerprint(mut rest: &[u8]) -> Option<u64> {
    struct Open {
        is_map: bool,
        sum: u64,
        key: Option<u64>,
    }
    fn hash(value: impl Hash) -> u64 {
        let mut hasher = DefaultHasher::new();
        value.hash(&mut hasher);
        hasher.finish()
    }
    let mut open: Vec<Open> = Vec::new();
    loop {
        let (token, further) = token(rest)?;
        rest = further;
        let value = match token {
            Token::List | Token::Map => {
                open.push(Open {
                    is_map: matches!(token, Token::Map),
                    sum: 0,
                    key: None,
                });
                continue;
            }
            Token::End => open.pop().map(|closed| hash((closed.is_map, closed.sum)))?,
            plain => hash(plain),
        };
        let Some(outer) = open.last_mut() else {
            return Some(value);
        };
        match outer.key.take() {
            Some(key) => outer.sum = outer.sum.wrapping_add(hash((key, value))),
            None if outer.is_map => outer.key = Some(value),
            None => outer.sum = outer.sum.wrapping_add(value),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;
    use proptest::test_runner::{Config, RngSeed};
    use serde_json::{Value, json};

    fn encode(value: &Value) -> Vec<u8> {
        fn tagged(tag: u8, mut number: u64) -> Vec<u8> {
            let mut bytes = vec![tag];
            while number >= 0x80 {
                bytes.push(number as u8 | 0x80);
                number >>= 7;
            }
            [bytes, vec![number as u8]].concat()
        }
        let enclosed = |tag, inner: Vec<Vec<u8>>| [vec![tag], inner.concat(), vec![END]].concat();
        match value {
            Value::Null => vec![NONE],
            Value::Bool(yes) => vec![if *yes { TRUE } else { FALSE }],
            Value::Number(number) => match number.as_i64() {
                Some(whole @ 0..) => tagged(UNSIGNED, whole as u64),
                Some(negative) => tagged(NEGATIVE, !negative as u64),
                None => tagged(FLOAT, number.as_f64().unwrap().to_bits()),
            },
            Value::String(text) => [tagged(TEXT, text.len() as u64), text.clone().into()].concat(),
            Value::Array(all) => enclosed(LIST, all.iter().map(encode).collect()),
            Value::Object(all) => enclosed(
                MAP,
                all.iter()
                    .flat_map(|(key, value)| [encode(&key.as_str().into()), encode(value)])
                    .collect(),
            ),
        }
    }

    fn between(before: Value, after: Value) -> Option<String> {
        let [before, after] =
            [before, after].map(|value| [HEADER_OF_ONE, &encode(&value)].concat());
        dropped(&before, &after)
    }

    #[test]
    fn what_is_added_reordered_or_widened_is_no_loss() {
        for (before, after) in [
            (
                json!([{"a": 1}, {"a": 2}]),
                json!([{"a": 1, "b": 0}, {"a": 2, "b": 0}]),
            ),
            (
                json!({"tags": ["x", "y"]}),
                json!({"tags": ["y", "x"], "more": 1}),
            ),
            (json!([5, -3]), json!([5.0, -3.0])),
            (
                json!({"note": null, "items": [], "kept": 1}),
                json!({"kept": 1}),
            ),
        ] {
            assert_eq!(between(before, after), None);
        }
        assert_eq!(dropped(b"value 1\nu\x07", b"value 1\n+u\x07"), None);
    }

    #[test]
    fn a_loss_is_named_by_its_field_and_never_by_a_key_that_may_be_a_secret() {
        for (before, after, named) in [
            (
                json!({"name": "a", "refunds": 3}),
                json!({"name": "a"}),
                "`refunds`",
            ),
            (
                json!([{"zipCode2": "1", "n": 1}]),
                json!([{"n": 1}]),
                "`zipCode2`",
            ),
            (json!({"kind": "Gift"}), json!({"kind": "Other"}), "`kind`"),
            (json!({"rate": 0.1}), json!({"rate": 0.1_f32}), "`rate`"),
            (json!({"ids": [1, 1, 2]}), json!({"ids": [1, 2]}), "`ids`"),
            (json!({"a": 1, "b": 2}), json!({"a": 2, "b": 1}), "`a`, `b`"),
            (
                json!({"logins": {"9f86d081884c7d65": 1}}),
                json!({"logins": {}}),
                "`logins`",
            ),
            (json!({"ada@example.org": 1}), json!({}), "some values"),
            (
                json!(9007199254740993_i64),
                json!(9007199254740992.0),
                "some values",
            ),
        ] {
            assert_eq!(between(before, after).as_deref(), Some(named));
        }
    }

    proptest! {
        #![proptest_config(Config { rng_seed: RngSeed::Fixed(7584), failure_persistence: None, ..Config::default() })]

        #[test]
        fn any_bytes_can_be_compared_and_lose_nothing_to_themselves(before in "[\\[{;;+un.sd\\x00-\\x02]{0,40}", after in "[\\[{;;+un.sd\\x00-\\x02]{0,40}") {
            let [before, after] = [before, after].map(|value| [HEADER_OF_ONE, value.as_bytes()].concat());
            dropped(&before, &after);
            prop_assert_eq!(dropped(&before, &before), None);
        }
    }
}
