//! The id by which one request is found in the log, in every plugin that it reaches.

use std::fmt;
use std::num::NonZeroU128;

tokio::task_local! {
    static CURRENT: RequestId;
}

/// Tags what plugins log during a call and its nested calls. It is written as 32 hexadecimal digits.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
// Aligned to 16 bytes, it would pad the context that every call copies.
#[repr(Rust, packed(8))]
pub struct RequestId(NonZeroU128);

impl RequestId {
    /// A new one.
    pub fn random() -> Self {
        Self(NonZeroU128::new(fastrand::u128(1..)).expect("it is not 0"))
    }

    /// The trace id of a W3C `traceparent` header, if that is valid.
    pub fn from_traceparent(header: &str) -> Option<Self> {
        let is_hex = |field: &&str, length| {
            field.len() == length
                && field
                    .bytes()
                    .all(|byte| matches!(byte, b'0'..=b'9' | b'a'..=b'f'))
        };
        let mut fields = header.trim().split('-');
        let version = fields
            .next()
            .filter(|version| is_hex(version, 2) && *version != "ff")?;
        let trace = fields.next().filter(|trace| is_hex(trace, 32))?;
        fields.next().filter(|parent| is_hex(parent, 16))?;
        fields.next().filter(|flags| is_hex(flags, 2))?;
        // Only a later version may have more fields.
        if version == "00" && fields.next().is_some() {
            return None;
        }
        NonZeroU128::new(u128::from_str_radix(trace, 16).ok()?).map(Self)
    }

    /// Gives this id to the asynchronous calls that `work` makes. It works under any executor.
    pub fn scope<F: Future>(self, work: F) -> impl Future<Output = F::Output> {
        CURRENT.scope(self, work)
    }

    pub(crate) fn current() -> Option<Self> {
        CURRENT.try_with(|id| *id).ok()
    }
}

impl fmt::Display for RequestId {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        // This is part of every response, and `{:032x}` takes several times as long.
        let mut digits = [0; 32];
        hex::encode_to_slice({ self.0 }.get().to_be_bytes(), &mut digits).or(Err(fmt::Error))?;
        formatter.write_str(str::from_utf8(&digits).or(Err(fmt::Error))?)
    }
}

impl serde::Serialize for RequestId {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

#[cfg(test)]
mod tests {
    use super::RequestId;

    #[test]
    fn only_a_valid_traceparent_gives_an_id() {
        let (trace, parent) = ("0af7651916cd43dd8448eb211c80319c", "b7ad6b7169203331");
        let read = |header: String| RequestId::from_traceparent(&header).map(|id| id.to_string());
        assert_eq!(read(format!("00-{trace}-{parent}-01")).unwrap(), trace);
        assert_eq!(read(format!("01-{trace}-{parent}-01-more")).unwrap(), trace);
        for header in [
            format!("00-{trace}-{parent}-01-more"),
            format!("ff-{trace}-{parent}-01"),
            format!("00-{}-{parent}-01", "0".repeat(32)),
            format!("00-+{}-{parent}-01", &trace[1..]),
            format!("00-{trace}"),
        ] {
            assert_eq!(read(header), None);
        }
    }
}
