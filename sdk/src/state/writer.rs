//! Writes a value in the state format.

use super::format::*;
use crate::output::{PART, SendPart};
use serde::ser::{self, Serialize, Serializer};

#[derive(Default)]
pub struct Writer<'a> {
    /// What has not been sent.
    pub(super) bytes: Vec<u8>,
    /// Takes the bytes whenever there are many. Without it they are all kept.
    pub(super) send: Option<SendPart<'a>>,
}

impl Writer<'_> {
    /// Every value passes through here, so this is where the buffer is kept small.
    fn tag(&mut self, tag: u8) -> Result {
        self.bytes.push(tag);
        if self.bytes.len() > PART {
            self.flush();
        }
        Ok(())
    }

    pub(super) fn flush(&mut self) {
        if let Some(send) = &mut self.send {
            send(&self.bytes);
            self.bytes.clear();
        }
    }

    fn number(&mut self, tag: u8, mut number: u128) -> Result {
        self.bytes.push(tag);
        while number >= 0x80 {
            self.bytes.push(number as u8 | 0x80);
            number >>= 7;
        }
        self.tag(number as u8)
    }

    fn length_prefixed(&mut self, tag: u8, bytes: &[u8]) -> Result {
        self.number(tag, bytes.len() as u128)?;
        if bytes.len() > PART {
            self.flush();
        }
        match &mut self.send {
            Some(send) if bytes.len() > PART => send(bytes),
            _ => self.bytes.extend_from_slice(bytes),
        }
        Ok(())
    }

    fn open(&mut self, tag: u8) -> Result<&mut Self> {
        self.tag(tag).map(|()| self)
    }

    fn variant(&mut self, name: &str) -> Result<&mut Self> {
        self.open(MAP)?.serialize_str(name).map(|()| self)
    }
}

macro_rules! widen {
    ($wide:ident: $($method:ident($ty:ty))*) => {$(
        fn $method(self, value: $ty) -> Result {
            self.$wide(value.into())
        }
    )*};
}

impl Serializer for &mut Writer<'_> {
    type Ok = ();
    type Error = Error;
    type SerializeSeq = Self;
    type SerializeTuple = Self;
    type SerializeTupleStruct = Self;
    type SerializeTupleVariant = Self;
    type SerializeMap = Self;
    type SerializeStruct = Self;
    type SerializeStructVariant = Self;

    widen!(serialize_i128: serialize_i8(i8) serialize_i16(i16) serialize_i32(i32) serialize_i64(i64));
    widen!(serialize_u128: serialize_u8(u8) serialize_u16(u16) serialize_u32(u32) serialize_u64(u64));
    widen!(serialize_f64: serialize_f32(f32));

    fn serialize_bool(self, value: bool) -> Result {
        self.tag(if value { TRUE } else { FALSE })
    }

    fn serialize_i128(self, value: i128) -> Result {
        match u128::try_from(value) {
            Ok(value) => self.number(UNSIGNED, value),
            Err(_) => self.number(NEGATIVE, !value as u128),
        }
    }

    fn serialize_u128(self, value: u128) -> Result {
        self.number(UNSIGNED, value)
    }

    fn serialize_f64(self, value: f64) -> Result {
        self.number(FLOAT, value.to_bits().into())
    }

    fn serialize_char(self, value: char) -> Result {
        self.serialize_str(value.encode_utf8(&mut [0; 4]))
    }

    fn serialize_str(self, value: &str) -> Result {
        self.length_prefixed(TEXT, value.as_bytes())
    }

    fn serialize_bytes(self, value: &[u8]) -> Result {
        self.length_prefixed(BYTES, value)
    }

    fn serialize_none(self) -> Result {
        self.tag(NONE)
    }

    fn serialize_some<T: Serialize + ?Sized>(self, value: &T) -> Result {
        value.serialize(self.open(SOME)?)
    }

    fn serialize_unit(self) -> Result {
        self.tag(UNIT)
    }

    fn serialize_unit_struct(self, _: &str) -> Result {
        self.tag(UNIT)
    }

    fn serialize_unit_variant(self, _: &str, _: u32, name: &str) -> Result {
        self.serialize_str(name)
    }

    fn serialize_newtype_struct<T: Serialize + ?Sized>(self, _: &str, value: &T) -> Result {
        value.serialize(self)
    }

    fn serialize_newtype_variant<T: Serialize + ?Sized>(
        self,
        _: &str,
        _: u32,
        name: &str,
        value: &T,
    ) -> Result {
        value.serialize(self.variant(name)?)?;
        self.tag(END)
    }

    fn serialize_seq(self, _: Option<usize>) -> Result<Self> {
        self.open(LIST)
    }

    fn serialize_tuple(self, _: usize) -> Result<Self> {
        self.open(LIST)
    }

    fn serialize_tuple_struct(self, _: &str, _: usize) -> Result<Self> {
        self.open(LIST)
    }

    fn serialize_tuple_variant(self, _: &str, _: u32, name: &str, _: usize) -> Result<Self> {
        self.variant(name)?.open(LIST)
    }

    fn serialize_map(self, _: Option<usize>) -> Result<Self> {
        self.open(MAP)
    }

    fn serialize_struct(self, _: &str, _: usize) -> Result<Self> {
        self.open(MAP)
    }

    fn serialize_struct_variant(self, _: &str, _: u32, name: &str, _: usize) -> Result<Self> {
        self.variant(name)?.open(MAP)
    }
}

/// Implements one of serde's traits for the inside of a list or a map, `$depth` of which are open.
macro_rules! impl_compound {
    ($trait:ident, $depth:literal, $($method:ident($($field:ident)?))*) => {
        impl ser::$trait for &mut Writer<'_> {
            type Ok = ();
            type Error = Error;

            $(fn $method<T: Serialize + ?Sized>(&mut self, $($field: &str,)? value: &T) -> Result {
                $(self.serialize_str($field)?;)?
                value.serialize(&mut **self)
            })*

            fn end(self) -> Result {
                self.bytes.extend_from_slice(&[END; $depth]);
                Ok(())
            }
        }
    };
}

impl_compound!(SerializeSeq, 1, serialize_element());
impl_compound!(SerializeTuple, 1, serialize_element());
impl_compound!(SerializeTupleStruct, 1, serialize_field());
impl_compound!(SerializeTupleVariant, 2, serialize_field());
impl_compound!(SerializeMap, 1, serialize_key() serialize_value());
impl_compound!(SerializeStruct, 1, serialize_field(name));
impl_compound!(SerializeStructVariant, 2, serialize_field(name));
