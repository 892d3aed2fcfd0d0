//! Puts the true lines into a library's `Location`s, which panics and `#[track_caller]` report.
//!
//! Each is a constant of a pointer to the file's name, that name's length, a line and a column. It
//! holds a pointer, so it lies in `.data.rel.ro`.

use super::{Doubt, LineMap};
use object::{Object, ObjectSection, ObjectSegment};
use std::collections::HashMap;

const WORD: usize = size_of::<usize>();
const LOCATION_SIZE: usize = 2 * WORD + 8;
const MAX_PATH_LENGTH: usize = 4096;

pub(super) fn restore<'a>(
    library: &mut [u8],
    line_map: &dyn Fn(&str) -> Option<&'a LineMap>,
) -> Result<(), Doubt> {
    for (offset, line) in find(library, line_map)? {
        library[offset..offset + 4].copy_from_slice(&line.to_ne_bytes());
    }
    Ok(())
}

/// The offset in the file of each line that is in a padded file, and its true value.
fn find<'a>(
    library: &[u8],
    line_map: &dyn Fn(&str) -> Option<&'a LineMap>,
) -> Result<Vec<(usize, u32)>, Doubt> {
    let file = object::File::parse(library)?;
    let missing = || Doubt::Unexpected("it has no section .data.rel.ro");
    let section = file.section_by_name(".data.rel.ro").ok_or_else(missing)?;
    let (start, _) = section.file_range().ok_or_else(missing)?;
    let data = section.data()?;
    // A pointer's value is in its relocation, or else in its place.
    let relocations = file.dynamic_relocations().into_iter().flatten();
    let explicit = relocations.filter(|(_, relocation)| !relocation.has_implicit_addend());
    let pointers: HashMap<u64, u64> = explicit
        .map(|(at, relocation)| (at, relocation.addend() as u64))
        .collect();
    let text_at = |address: u64, length: usize| {
        let mut segments = file.segments();
        let bytes =
            segments.find_map(|segment| segment.data_range(address, length as u64).ok()?)?;
        str::from_utf8(bytes).ok()
    };

    let (mut found, mut maps) = (Vec::new(), HashMap::new());
    for (offset, bytes) in data.windows(LOCATION_SIZE).enumerate().step_by(WORD) {
        let word = |at: usize| {
            usize::from_ne_bytes(bytes[at..at + WORD].try_into().expect("it is a word"))
        };
        let number =
            |at: usize| u32::from_ne_bytes(bytes[at..at + 4].try_into().expect("it is 4 bytes"));
        let (length, line, column) = (word(WORD), number(2 * WORD), number(2 * WORD + 4));
        // Where a file's name is followed by a pointer or a length instead, one of these is 0.
        if line == 0 || column == 0 || length > MAX_PATH_LENGTH {
            continue;
        }
        let pointer = pointers.get(&(section.address() + offset as u64));
        let pointer = pointer.copied().unwrap_or(word(0) as u64);
        let map = maps.entry((pointer, length)).or_insert_with(|| {
            text_at(pointer, length)
                .filter(|name| name.ends_with(".rs"))
                .and_then(line_map)
        });
        let Some(map) = map else { continue };
        if map.is_padding(line.into()) {
            return Err(Doubt::Unexpected(
                "what looks like a Location names a blank line",
            ));
        }
        found.push((
            start as usize + offset + 2 * WORD,
            map.true_line(line.into()) as u32,
        ));
    }
    Ok(found)
}
