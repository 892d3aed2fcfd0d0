//! A file that holds one state's value, with a checksum.
//!
//! Format 2 is the line `checkpoint 2 SHA256`, and then the value as the plugin wrote it. Format 1 is
//! the value alone.

use crate::model::state::{SEAL_LENGTH, SEAL_PREFIX};
use sha2::{Digest, Sha256};
use std::fs::File;
use std::io::{self, Write};
use std::os::unix::fs::FileExt;
use std::path::Path;

/// Makes room for the first line. The value is to be written next.
pub(super) fn begin(mut file: &File) -> io::Result<()> {
    file.write_all(&[0; SEAL_LENGTH])
}

/// Fills in the first line, and flushes the file to disk.
pub(super) fn finish(file: &File) -> io::Result<()> {
    file.write_all_at(&first_line(file)?, 0)?;
    file.sync_all()
}

/// Copies a value into the empty `copy`. One that has a checksum keeps it, right or wrong.
pub(super) fn copy(value: &File, mut copy: &File) -> io::Result<()> {
    let is_sealed = start_of(value)?.starts_with(SEAL_PREFIX);
    if !is_sealed {
        begin(copy)?;
    }
    read_from(value, 0, |part| copy.write_all(part))?;
    if is_sealed {
        copy.sync_all()
    } else {
        finish(copy)
    }
}

/// `None` if there is no such file. One that is damaged gives an error of the kind `InvalidData`.
pub(super) fn open(path: &Path) -> io::Result<Option<File>> {
    let verified = |file: File| {
        let start = start_of(&file)?;
        if start.starts_with(SEAL_PREFIX) && start != first_line(&file)? {
            return Err(io::Error::new(
                io::ErrorKind::InvalidData,
                "it is damaged, as its checksum shows",
            ));
        }
        Ok(file)
    };
    match File::open(path).and_then(verified) {
        Ok(file) => Ok(Some(file)),
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        Err(error) => Err(io::Error::new(
            error.kind(),
            format!("cannot read {}: {error}", path.display()),
        )),
    }
}

fn start_of(file: &File) -> io::Result<Vec<u8>> {
    let mut start = vec![0; file.metadata()?.len().min(SEAL_LENGTH as u64) as usize];
    file.read_exact_at(&mut start, 0)?;
    Ok(start)
}

fn first_line(file: &File) -> io::Result<Vec<u8>> {
    let mut checksum = Sha256::new();
    read_from(file, SEAL_LENGTH as u64, |part| {
        checksum.update(part);
        Ok(())
    })?;
    Ok([
        SEAL_PREFIX,
        hex::encode(checksum.finalize()).as_bytes(),
        b"\n",
    ]
    .concat())
}

/// It does not move the file's position, which other threads share.
fn read_from(
    file: &File,
    mut offset: u64,
    mut take: impl FnMut(&[u8]) -> io::Result<()>,
) -> io::Result<()> {
    let mut buffer = vec![0; 64 << 10];
    loop {
        match file.read_at(&mut buffer, offset) {
            Ok(0) => return Ok(()),
            Ok(length) => {
                take(&buffer[..length])?;
                offset += length as u64;
            }
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            Err(error) => return Err(error),
        }
    }
}
