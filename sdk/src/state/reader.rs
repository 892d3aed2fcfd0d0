//! Reads a value in the state format.

use super::format::*;
use serde::de::value::{BorrowedStrDeserializer, MapAccessDeserializer};
use serde::de::{DeserializeSeed, Deserializer, Error as _, MapAccess, SeqAccess, Visitor};

/// What is still to be read.
pub struct Reader<'a>(pub(super) &'a [u8]);

impl<'a> Reader<'a> {
    fn byte(&mut self) -> Result<u8> {
        self.0.split_off_first().copied().ok_or_else(damaged)
    }

    /// Consumes `tag` if it comes next.
    fn eat(&mut self, tag: u8) -> bool {
        let Some(rest) = self.0.strip_prefix(&[tag]) else {
            return false;
        };
        self.0 = rest;
        true
    }

    fn number(&mut self) -> Result<u128> {
        let mut number = 0;
        for shift in (0..u128::BITS).step_by(7) {
            let byte = self.byte()?;
            number |= u128::from(byte & 0x7F) << shift;
            if byte < 0x80 {
                return Ok(number);
            }
        }
        Err(damaged())
    }

    fn length_prefixed(&mut self) -> Result<&'a [u8]> {
        let length = usize::try_from(self.number()?).map_err(|_| damaged())?;
        self.0.split_off(..length).ok_or_else(damaged)
    }

    fn text(&mut self) -> Result<&'a str> {
        str::from_utf8(self.length_prefixed()?).map_err(|_| damaged())
    }

    /// Ends the list or map that `value` was read from.
    fn close<T>(&mut self, value: T) -> Result<T> {
        if self.eat(END) {
            Ok(value)
        } else {
            Err(Error::custom("it has too many elements"))
        }
    }
}

fn damaged() -> Error {
    Error::custom("it is damaged")
}

impl<'a> Deserializer<'a> for &mut Reader<'a> {
    type Error = Error;

    fn deserialize_any<V: Visitor<'a>>(self, visitor: V) -> Result<V::Value> {
        // Read `Some(x)` as `x`, so that a field can stop being optional. The `Some` is kept around
        // a unit or another option, where dropping it would lose information.
        if matches!(self.0, [SOME, next, ..] if ![UNIT, NONE, SOME].contains(next)) {
            self.byte()?;
        }
        match self.byte()? {
            UNIT => visitor.visit_unit(),
            NONE => visitor.visit_none(),
            SOME => visitor.visit_some(self),
            tag @ (FALSE | TRUE) => visitor.visit_bool(tag == TRUE),
            UNSIGNED => match self.number()? {
                wide if wide > u64::MAX.into() => visitor.visit_u128(wide),
                narrow => visitor.visit_u64(narrow as u64),
            },
            NEGATIVE => match !self.number()? as i128 {
                wide if wide < i64::MIN.into() => visitor.visit_i128(wide),
                narrow => visitor.visit_i64(narrow as i64),
            },
            FLOAT => visitor.visit_f64(f64::from_bits(self.number()? as u64)),
            TEXT => visitor.visit_borrowed_str(self.text()?),
            BYTES => visitor.visit_borrowed_bytes(self.length_prefixed()?),
            LIST => visitor
                .visit_seq(&mut *self)
                .and_then(|value| self.close(value)),
            MAP => visitor
                .visit_map(&mut *self)
                .and_then(|value| self.close(value)),
            _ => Err(damaged()),
        }
    }

    fn deserialize_option<V: Visitor<'a>>(self, visitor: V) -> Result<V::Value> {
        if self.eat(NONE) {
            return visitor.visit_none();
        }
        self.eat(SOME);
        visitor.visit_some(self)
    }

    fn deserialize_newtype_struct<V: Visitor<'a>>(
        self,
        name: &str,
        visitor: V,
    ) -> Result<V::Value> {
        // `RawValue` is written as a struct, and asks to be read as a newtype.
        if name.starts_with("$serde_json::") {
            self.deserialize_any(visitor)
        } else {
            visitor.visit_newtype_struct(self)
        }
    }

    fn deserialize_enum<V: Visitor<'a>>(self, _: &str, _: &[&str], visitor: V) -> Result<V::Value> {
        self.eat(SOME);
        if self.eat(TEXT) {
            visitor.visit_enum(BorrowedStrDeserializer::new(self.text()?))
        } else if self.eat(MAP) {
            let value = visitor.visit_enum(MapAccessDeserializer::new(&mut *self))?;
            self.close(value)
        } else {
            self.deserialize_any(visitor)
        }
    }

    serde::forward_to_deserialize_any! {
        <V: Visitor<'a>>
        bool i8 i16 i32 i64 i128 u8 u16 u32 u64 u128 f32 f64 char str string bytes byte_buf
        unit unit_struct seq tuple tuple_struct map struct identifier ignored_any
    }
}

impl<'a> SeqAccess<'a> for Reader<'a> {
    type Error = Error;

    fn next_element_seed<S: DeserializeSeed<'a>>(&mut self, seed: S) -> Result<Option<S::Value>> {
        if self.0.starts_with(&[END]) {
            Ok(None)
        } else {
            seed.deserialize(self).map(Some)
        }
    }
}

impl<'a> MapAccess<'a> for Reader<'a> {
    type Error = Error;

    fn next_key_seed<S: DeserializeSeed<'a>>(&mut self, seed: S) -> Result<Option<S::Value>> {
        self.next_element_seed(seed)
    }

    fn next_value_seed<S: DeserializeSeed<'a>>(&mut self, seed: S) -> Result<S::Value> {
        seed.deserialize(self)
    }
}
