//! Follows the frames that a plugin sends on a WebSocket (RFC 6455, 5.2), so that replug can put a
//! closing frame between two of them.

/// The closing frame with the code 1012, "service restart": the client is to connect again.
pub(super) const RESTART: &[u8] = &[0x88, 2, 0x03, 0xF4];
/// With 1011, "internal error".
pub(super) const FAILURE: &[u8] = &[0x88, 2, 0x03, 0xF3];

#[derive(Default)]
pub(super) struct Frames {
    /// What has passed of a frame's header.
    header: Vec<u8>,
    /// What is still to pass of its payload.
    left: u64,
    has_closed: bool,
}

impl Frames {
    pub fn is_between_frames(&self) -> bool {
        self.header.is_empty() && self.left == 0
    }

    /// Whether a closing frame may be sent now.
    pub fn can_close(&self) -> bool {
        self.is_between_frames() && !self.has_closed
    }

    pub fn pass(&mut self, mut bytes: &[u8]) {
        while !bytes.is_empty() {
            bytes = &bytes[self.pass_one(bytes)..];
        }
    }

    /// Takes `bytes` up to the next end of a frame, and says how many that is.
    pub fn pass_one(&mut self, bytes: &[u8]) -> usize {
        let mut taken = 0;
        while self.left == 0 {
            let Some(byte) = bytes.get(taken) else {
                return taken;
            };
            self.header.push(*byte);
            taken += 1;
            if let Some(length) = payload_length(&self.header) {
                self.has_closed |= self.header[0] & 0x0F == 8;
                self.header.clear();
                self.left = length;
                break;
            }
        }
        let payload = self.left.min((bytes.len() - taken) as u64);
        self.left -= payload;
        taken + payload as usize
    }
}

/// `None` until the header is complete. A server's frames have no mask.
fn payload_length(header: &[u8]) -> Option<u64> {
    let (short, long) = (header.get(1)? & 0x7F, &header[2..]);
    match short {
        126 => Some(u16::from_be_bytes(long.try_into().ok()?).into()),
        127 => Some(u64::from_be_bytes(long.try_into().ok()?)),
        _ => Some(short.into()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_ends_of_frames_are_found_however_the_bytes_are_split() {
        let frames = [
            vec![0x89, 0],
            [&[0x81, 3][..], b"abc"].concat(),
            [&[0x82, 126, 1, 0][..], &[0x88; 256]].concat(),
            [&[0x82, 127, 0, 0, 0, 0, 0, 1, 0, 0][..], &[126; 1 << 16]].concat(),
        ];
        let all = frames.concat();
        let ends = Vec::from_iter((1..=frames.len()).map(|count| frames[..count].concat().len()));
        for step in [1, 2, 3, 7, 300, all.len()] {
            let (mut seen, mut position, mut found) = (Frames::default(), 0, Vec::new());
            while position < all.len() {
                position += seen.pass_one(&all[position..all.len().min(position + step)]);
                found.extend(seen.can_close().then_some(position));
            }
            assert_eq!(found, ends, "in steps of {step}");
            seen.pass(RESTART);
            assert!(seen.is_between_frames() && !seen.can_close());
        }
    }
}
