//! The buffer for a call's result. A short result stays on the stack, because an allocation would
//! be a large part of a quick call's time.

use std::io::{self, Write};

const SHORT_CAPACITY: usize = 64;

/// The bytes of one reply.
pub struct Output {
    short: [u8; SHORT_CAPACITY],
    length: usize,
    /// Everything, once it has outgrown `short`.
    long: Vec<u8>,
}

impl Output {
    pub(crate) fn new() -> Self {
        Self {
            short: [0; SHORT_CAPACITY],
            length: 0,
            long: Vec::new(),
        }
    }

    pub(crate) fn bytes(&self) -> &[u8] {
        self.short.get(..self.length).unwrap_or(&self.long)
    }

    #[inline]
    pub(crate) fn append(&mut self, bytes: &[u8]) {
        let end = self.length + bytes.len();
        match self.short.get_mut(self.length..end) {
            Some(room) => room.copy_from_slice(bytes),
            None if self.length > SHORT_CAPACITY => self.long.extend_from_slice(bytes),
            None => self.long = [&self.short[..self.length], bytes].concat(),
        }
        self.length = end;
    }
}

impl Write for Output {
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
    #[test]
    fn nothing_is_lost_wherever_it_outgrows_the_short_form() {
        let all = Vec::from_iter(0..200_u8);
        for step in 1..=130 {
            let mut output = super::Output::new();
            for (index, part) in all.chunks(step).enumerate() {
                output.append(part);
                assert_eq!(output.bytes(), &all[..index * step + part.len()]);
            }
        }
    }
}
