//! The buffer for a request's answer. A short one stays on the stack, because an allocation would
//! be a large part of a quick call's time. A long one goes to the host in parts, so that the plugin
//! never holds a second copy of it.

use std::io::{self, Write};
use std::sync::atomic::{AtomicBool, Ordering};

const SHORT_CAPACITY: usize = 64;
pub(crate) const PART: usize = 64 << 10;

/// The first release cannot be told that an answer broke off, so it gets each one whole.
pub(crate) static HOST_TAKES_PARTS: AtomicBool = AtomicBool::new(false);

/// Takes the next part of an answer.
pub(crate) type SendPart<'a> = &'a mut dyn FnMut(&[u8]);

/// The bytes of one reply.
pub struct Output<'a> {
    short: [u8; SHORT_CAPACITY],
    length: usize,
    /// All that has not been sent, once it has outgrown `short`.
    long: Vec<u8>,
    send: SendPart<'a>,
}

impl<'a> Output<'a> {
    pub(crate) fn new(send: SendPart<'a>) -> Self {
        Self {
            short: [0; SHORT_CAPACITY],
            length: 0,
            long: Vec::new(),
            send,
        }
    }

    /// Sends the rest.
    pub(crate) fn finish(self) {
        (self.send)(self.short.get(..self.length).unwrap_or(&self.long));
    }

    pub(crate) fn has_sent_a_part(&self) -> bool {
        self.length > SHORT_CAPACITY && self.length > self.long.len()
    }

    #[inline]
    pub(crate) fn append(&mut self, bytes: &[u8]) {
        let end = self.length + bytes.len();
        match self.short.get_mut(self.length..end) {
            Some(room) => room.copy_from_slice(bytes),
            None => self.append_long(bytes),
        }
        self.length = end;
    }

    fn append_long(&mut self, bytes: &[u8]) {
        if let Some(short) = self.short.get(..self.length) {
            self.long.extend_from_slice(short);
        }
        if self.long.len() + bytes.len() > PART && HOST_TAKES_PARTS.load(Ordering::Relaxed) {
            (self.send)(&self.long);
            self.long.clear();
            if bytes.len() > PART {
                return (self.send)(bytes);
            }
        }
        self.long.extend_from_slice(bytes);
    }
}

impl Write for Output<'_> {
    #[inline]
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.write_all(bytes).map(|()| bytes.len())
    }

    #[inline]
    fn write_all(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.append(bytes);
        Ok(())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn nothing_is_lost_wherever_it_outgrows_a_buffer() {
        HOST_TAKES_PARTS.store(true, Ordering::Relaxed);
        let all = Vec::from_iter((0..3 * PART).map(|index| (index % 251) as u8));
        for length in [0, 63, 64, 65, 200, PART, PART + 1, all.len()] {
            for step in (1..=130).chain([PART - 1, PART, PART + 1]) {
                let mut sent = Vec::new();
                let mut send = |part: &[u8]| sent.extend_from_slice(part);
                let mut output = Output::new(&mut send);
                for part in all[..length].chunks(step) {
                    output.append(part);
                    assert!(output.long.len() <= PART);
                }
                assert_eq!(output.has_sent_a_part(), length > PART);
                output.finish();
                assert!(sent == all[..length], "{length} bytes in steps of {step}");
            }
        }
    }
}
