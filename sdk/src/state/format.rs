//! The bytes that state travels in, between versions that different releases may have built.
//!
//! JSON would lose infinities and `Some(None)`, and refuse a map whose keys are not text. This has
//! JSON's shape without those gaps, so a type may change in the same ways: a struct is a map by
//! field name, a variant is its name or a map of one, and a newtype is its content.
//!
//! Format 1 is [`HEADER`], and then for each state its name as [`TEXT`] and its value as [`BYTES`].
//! A value is a tag and what follows that. Numbers and lengths are LEB128.

pub const HEADER: &[u8] = b"state 1\n";

pub const UNIT: u8 = b'.';
pub const NONE: u8 = b'-';
/// And a value.
pub const SOME: u8 = b'+';
pub const FALSE: u8 = b'f';
pub const TRUE: u8 = b't';
/// And the number.
pub const UNSIGNED: u8 = b'u';
/// And the number with its bits inverted.
pub const NEGATIVE: u8 = b'n';
/// And the bits of an `f64`, as a number.
pub const FLOAT: u8 = b'd';
/// And a length, and so many bytes of UTF-8.
pub const TEXT: u8 = b's';
/// And a length, and so many bytes.
pub const BYTES: u8 = b'b';
/// And values, up to [`END`].
pub const LIST: u8 = b'[';
/// And keys and values in turn, up to [`END`].
pub const MAP: u8 = b'{';
pub const END: u8 = b';';

pub type Error = serde::de::value::Error;
pub type Result<T = ()> = std::result::Result<T, Error>;
