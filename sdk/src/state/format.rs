//! The format in which state is handed from one version of a plugin to the next. The two may have
//! been built by different releases of replug.
//!
//! JSON would lose infinities and `Some(None)`, and refuse a map whose keys are not text. This has
//! JSON's shape without those gaps, so a type may change in the same ways: a struct is a map by
//! field name, a variant is its name or a map of one, and a newtype is its content.
//!
//! Format 1 is [`HEADER`], and then for each state its name as [`TEXT`] and its value as [`BYTES`].
//! A value is a tag and what follows that. Numbers and lengths are LEB128.
//!
//! One state by itself is [`HEADER_OF_ONE`] and its value. That needs no length in front, so it can
//! be written as a stream. It is also what the checkpoint of a durable state holds, after its checksum.

pub const HEADER: &[u8] = b"state 1\n";
pub const HEADER_OF_ONE: &[u8] = b"value 1\n";

pub const UNIT: u8 = b'.';
pub const NONE: u8 = b'-';
/// Followed by a value.
pub const SOME: u8 = b'+';
pub const FALSE: u8 = b'f';
pub const TRUE: u8 = b't';
/// Followed by the number.
pub const UNSIGNED: u8 = b'u';
/// Followed by the number with its bits inverted.
pub const NEGATIVE: u8 = b'n';
/// Followed by the bits of an `f64`, as a number.
pub const FLOAT: u8 = b'd';
/// Followed by a length, and that many bytes of UTF-8.
pub const TEXT: u8 = b's';
/// Followed by a length, and that many bytes.
pub const BYTES: u8 = b'b';
/// Followed by values, up to [`END`].
pub const LIST: u8 = b'[';
/// Followed by alternating keys and values, up to [`END`].
pub const MAP: u8 = b'{';
pub const END: u8 = b';';

pub type Error = serde::de::value::Error;
pub type Result<T = ()> = std::result::Result<T, Error>;
