//! The messages between the daemon and a worker. Both are the same executable, so the format has
//! no version: a 20-byte header, then a name and a payload.

use replug_sdk::abi::{Op, Request};
use std::io::{self, IoSlice, Read, Write};

pub(super) const HEADER: usize = 20;
const MAX_NAME: usize = 4096;

/// The part of a message before its payload. `code` is a request's `Op` or a reply's `Status`.
#[derive(Debug, Default, PartialEq, Eq)]
pub(super) struct Head {
    pub code: u32,
    pub context: u64,
    pub name: Vec<u8>,
}

pub(super) fn write(
    stream: &mut impl Write,
    (code, context): (u32, u64),
    name: &[u8],
    payload: &[u8],
) -> io::Result<()> {
    let length = |part: &[u8]| u32::try_from(part.len()).map_err(|_| io::ErrorKind::FileTooLarge);
    let mut header = [0; HEADER];
    header[..4].copy_from_slice(&code.to_le_bytes());
    header[4..12].copy_from_slice(&context.to_le_bytes());
    header[12..16].copy_from_slice(&length(name)?.to_le_bytes());
    header[16..].copy_from_slice(&length(payload)?.to_le_bytes());
    let mut parts = &mut [&header, name, payload].map(IoSlice::new)[..];
    while !parts.is_empty() {
        match stream.write_vectored(parts) {
            Ok(0) => return Err(io::ErrorKind::WriteZero.into()),
            Ok(written) => IoSlice::advance_slices(&mut parts, written),
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            Err(error) => return Err(error),
        }
    }
    Ok(())
}

/// Reads one message and appends its payload. The other side may be a corrupted process, so a
/// payload over `max_size` is refused as `FileTooLarge` before any of it is read.
pub(super) fn read(
    stream: &mut impl Read,
    max_size: usize,
    payload: &mut Vec<u8>,
) -> io::Result<Head> {
    let mut header = [0; HEADER];
    stream.read_exact(&mut header)?;
    let word = |at| word(&header, at);
    let (name_length, length) = (word(12) as usize, word(16) as usize);
    if name_length > MAX_NAME || length > max_size {
        return Err(io::ErrorKind::FileTooLarge.into());
    }
    let mut name = vec![0; name_length];
    stream.read_exact(&mut name)?;
    let start = payload.len();
    payload.resize(start + length, 0);
    stream.read_exact(&mut payload[start..])?;
    Ok(Head {
        code: word(0),
        context: u64::from(word(4)) | u64::from(word(8)) << 32,
        name,
    })
}

/// The length and the code of the message that `bytes` begin with, if all of it is there.
pub(super) fn peek(bytes: &[u8]) -> Option<(usize, u32)> {
    let header = bytes.first_chunk()?;
    let length = HEADER + word(header, 12) as usize + word(header, 16) as usize;
    (length <= bytes.len()).then(|| (length, word(header, 0)))
}

/// The message that is all of `bytes`, whose length [`peek`] has given.
pub(super) fn borrow(bytes: &[u8]) -> Option<Request<'_>> {
    let (header, rest) = bytes.split_first_chunk()?;
    let (name, payload) = rest.split_at_checked(word(header, 12) as usize)?;
    Some(Request {
        op: Op(word(header, 0)),
        context: u64::from(word(header, 4)) | u64::from(word(header, 8)) << 32,
        name: name.into(),
        payload: payload.into(),
    })
}

fn word(header: &[u8; HEADER], at: usize) -> u32 {
    u32::from_le_bytes([0, 1, 2, 3].map(|byte| header[at + byte]))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_frame_round_trips_and_a_cut_or_oversized_one_is_refused() {
        let mut bytes = Vec::new();
        write(&mut bytes, (4, u64::MAX - 1), b"add", b"[1,2]").unwrap();
        let mut payload = Vec::new();
        let head = read(&mut &bytes[..], 5, &mut payload).unwrap();
        assert_eq!((head.code, head.context), (4, u64::MAX - 1));
        assert_eq!((&head.name[..], &payload[..]), (&b"add"[..], &b"[1,2]"[..]));

        let refusal =
            |bytes: &[u8], max_size| read(&mut &*bytes, max_size, &mut Vec::new()).unwrap_err();
        assert_eq!(refusal(&bytes, 4).kind(), io::ErrorKind::FileTooLarge);
        assert_eq!(peek(&bytes.repeat(2)), Some((bytes.len(), 4)));
        for cut in 0..bytes.len() {
            assert_eq!(peek(&bytes[..cut]), None);
            assert_eq!(
                refusal(&bytes[..cut], 5).kind(),
                io::ErrorKind::UnexpectedEof
            );
        }
    }
}
