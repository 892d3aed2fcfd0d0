//! Puts the true lines into a library's DWARF, which backtraces, debuggers and profilers read.
//!
//! A line in `.debug_info` is changed in its place, as the true one is never the larger. The programs
//! in `.debug_line` change their length, so that section is written again at the end of the file.
//! gimli could convert the whole of it, but that takes longer than a small edit does to compile.

use super::{Doubt, LineMap};
use gimli::{AttributeValue, EndianSlice, NativeEndian, Reader as _, constants};
use object::{Object, ObjectSection};
use replug_watcher::paths;
use std::collections::BTreeMap;

type Bytes<'a> = EndianSlice<'a, NativeEndian>;
type Unit<'a> = gimli::Unit<Bytes<'a>>;
/// The map of each of a unit's files that is padded, by its number.
type Files<'a> = BTreeMap<u64, &'a LineMap>;

const WORD: usize = size_of::<usize>();

#[derive(Default)]
struct Changes {
    /// New bytes for `.debug_info`, each with its offset there.
    info: Vec<(usize, Vec<u8>)>,
    /// The whole of `.debug_line`.
    line: Vec<u8>,
}

pub(super) fn restore<'a>(
    library: &mut Vec<u8>,
    line_map: &dyn Fn(&str) -> Option<&'a LineMap>,
) -> Result<(), Doubt> {
    let file = object::File::parse(&library[..])?;
    let find = |name| {
        let section = file.section_by_name(name);
        let section = section.ok_or(Doubt::Unexpected("it has no debug information"))?;
        let range = section.compressed_file_range()?;
        if range.format != object::CompressionFormat::None {
            return Err(Doubt::Unexpected("its debug information is compressed"));
        }
        Ok((section.index().0, range.offset as usize))
    };
    let ((_, info_start), (line_index, _)) = (find(".debug_info")?, find(".debug_line")?);
    let changes = plan(&file, line_map)?;

    for (offset, bytes) in changes.info {
        library[info_start + offset..][..bytes.len()].copy_from_slice(&bytes);
    }
    replace_section(library, line_index, &changes.line)
}

fn plan<'a>(
    file: &object::File<'_>,
    line_map: &dyn Fn(&str) -> Option<&'a LineMap>,
) -> Result<Changes, Doubt> {
    let data = |name| {
        file.section_by_name(name)
            .map_or(Ok(&[][..]), |section| section.data())
    };
    let dwarf =
        gimli::Dwarf::load(|id| data(id.name()).map(|bytes| Bytes::new(bytes, NativeEndian)))?;
    let old_lines = data(".debug_line")?;
    let mut changes = Changes::default();
    let mut headers = dwarf.units();
    while let Some(header) = headers.next()? {
        let unit = dwarf.unit(header)?;
        let Some(program) = &unit.line_program else {
            continue;
        };
        let header = program.header();
        if header.format() != gimli::Format::Dwarf32
            || header.maximum_operations_per_instruction() != 1
        {
            return Err(Doubt::Unexpected(
                "its debug information has an unusual format",
            ));
        }
        let files = padded_files(&dwarf, &unit, header, line_map)?;
        let start = changes.line.len();
        change_entries(&unit, &files, start, &mut changes.info)?;

        let whole = &old_lines[header.offset().0..][..4 + header.unit_length()];
        if files.is_empty() {
            changes.line.extend(whole);
            continue;
        }
        changes
            .line
            .extend(&whole[..whole.len() - header.raw_program_buf().len()]);
        rewrite_program(header, &files, &mut changes.line)?;
        let length = (changes.line.len() - start - 4) as u32;
        changes.line[start..start + 4].copy_from_slice(&length.to_ne_bytes());
    }
    Ok(changes)
}

fn padded_files<'a, 'b>(
    dwarf: &gimli::Dwarf<Bytes<'b>>,
    unit: &Unit<'b>,
    header: &gimli::LineProgramHeader<Bytes<'b>>,
    line_map: &dyn Fn(&str) -> Option<&'a LineMap>,
) -> Result<Files<'a>, Doubt> {
    let first = if header.version() >= 5 { 0 } else { 1 };
    let mut files = Files::new();
    for (number, file) in (first..).zip(header.file_names()) {
        let mut path = unit
            .comp_dir
            .map(|folder| folder.to_string_lossy().into_owned())
            .unwrap_or_default();
        // Number 0 is the unit's own folder, which the path starts with already.
        let folder = file
            .directory(header)
            .filter(|_| file.directory_index() != 0);
        for part in folder.into_iter().chain([file.path_name()]) {
            path = paths::join(&path, &dwarf.attr_string(unit, part)?.to_string_lossy());
        }
        files.extend(line_map(&path).map(|map| (number, map)));
    }
    Ok(files)
}

/// Points the unit at its line program's new place, and corrects the lines of its declarations and
/// of its inlined calls.
fn change_entries(
    unit: &Unit<'_>,
    files: &Files<'_>,
    program_offset: usize,
    changes: &mut Vec<(usize, Vec<u8>)>,
) -> Result<(), Doubt> {
    let unit_start = unit.header.offset().0;
    let mut entries = unit.entries_raw(None)?;
    while !entries.is_empty() {
        let Some(abbreviation) = entries.read_abbreviation()? else {
            continue;
        };
        // LLVM writes a file just before the line that is in it.
        let mut map = None;
        for specification in abbreviation.attributes() {
            let start = entries.next_offset().0;
            let attribute = entries.read_attribute(*specification)?;
            let size = entries.next_offset().0 - start;
            let value = match (attribute.name(), map) {
                (constants::DW_AT_stmt_list, _) => program_offset as u64,
                (constants::DW_AT_decl_file | constants::DW_AT_call_file, _) => {
                    map = attribute
                        .udata_value()
                        .and_then(|number| files.get(&number));
                    continue;
                }
                (constants::DW_AT_decl_line | constants::DW_AT_call_line, Some(map)) => {
                    map.true_line(attribute.udata_value().unwrap_or(0))
                }
                _ => continue,
            };
            let bytes = match attribute.raw_value() {
                AttributeValue::Data1(_) => vec![value as u8],
                AttributeValue::Data2(_) => (value as u16).to_ne_bytes().into(),
                AttributeValue::Data4(_) | AttributeValue::SecOffset(_) if size == 4 => {
                    (value as u32).to_ne_bytes().into()
                }
                _ => {
                    return Err(Doubt::Unexpected(
                        "a line in its debug information has an unusual form",
                    ));
                }
            };
            changes.push((unit_start + start, bytes));
        }
        if files.is_empty() {
            // Only the first entry has anything to change.
            break;
        }
    }
    Ok(())
}

/// Copies a line program, with each step to another line replaced by the step to the true one.
fn rewrite_program(
    header: &gimli::LineProgramHeader<Bytes<'_>>,
    files: &Files<'_>,
    output: &mut Vec<u8>,
) -> Result<(), Doubt> {
    let mut input = header.raw_program_buf();
    // The registers of the old program, and the line in the new one.
    let (mut file, mut line, mut written) = (1, 1_i64, 1_i64);
    while !input.is_empty() {
        let before = input;
        let opcode = input.read_u8()?;
        let (mut adds_row, mut ends_sequence, mut advance) = (false, false, 0);
        match constants::DwLns(opcode) {
            // A special opcode advances the address and the line, and adds a row.
            _ if opcode >= header.opcode_base() => {
                let adjusted = opcode - header.opcode_base();
                line += i64::from(header.line_base()) + i64::from(adjusted % header.line_range());
                (adds_row, advance) = (true, adjusted / header.line_range());
            }
            constants::DwLns(0) => {
                let length = input.read_uleb128()?;
                ends_sequence =
                    input.split(length as usize)?.read_u8()? == constants::DW_LNE_end_sequence.0;
            }
            constants::DW_LNS_copy => adds_row = true,
            constants::DW_LNS_advance_line => {
                line += input.read_sleb128()?;
                continue;
            }
            constants::DW_LNS_set_file => file = input.read_uleb128()?,
            constants::DW_LNS_fixed_advance_pc => input.skip(2)?,
            _ => {
                for _ in 0..header.standard_opcode_lengths()[usize::from(opcode) - 1] {
                    input.skip_leb128()?;
                }
            }
        }
        if adds_row {
            let true_line = files
                .get(&file)
                .map_or(line, |map| map.true_line(line as u64) as i64);
            write_row(output, advance, true_line - written);
            written = true_line;
        } else {
            output.extend(&before.slice()[..before.len() - input.len()]);
        }
        if ends_sequence {
            (file, line, written) = (1, 1, 1);
        }
    }
    Ok(())
}

fn write_row(output: &mut Vec<u8>, address_step: u8, mut line_step: i64) {
    if address_step != 0 {
        // A special opcode's step is at most 255 over the line range, and so one byte of LEB128.
        output.extend([constants::DW_LNS_advance_pc.0, address_step]);
    }
    if line_step != 0 {
        output.push(constants::DW_LNS_advance_line.0);
        while !(-64..64).contains(&line_step) {
            output.push(line_step as u8 | 0x80);
            line_step >>= 7;
        }
        output.push(line_step as u8 & 0x7f);
    }
    output.push(constants::DW_LNS_copy.0);
}

/// Appends a section's new content, and then the section table, as that must be last in the file.
fn replace_section(library: &mut Vec<u8>, index: usize, content: &[u8]) -> Result<(), Doubt> {
    // Offsets in the ELF header and in a section's header, for this machine's class.
    const E_SHOFF: usize = 24 + 2 * WORD;
    const SH_OFFSET: usize = 8 + 2 * WORD;
    const SH_SIZE: usize = 8 + 3 * WORD;
    const HEADER_SIZE: usize = 16 + 6 * WORD;
    let set = |bytes: &mut [u8], at: usize, value: usize| {
        bytes[at..at + WORD].copy_from_slice(&value.to_ne_bytes())
    };
    let table =
        crate::elf::section_table(library).ok_or(Doubt::Unexpected("it has no section table"))?;
    let mut table = table.to_vec();
    set(&mut table, index * HEADER_SIZE + SH_OFFSET, library.len());
    set(&mut table, index * HEADER_SIZE + SH_SIZE, content.len());
    library.extend(content);
    let table_offset = library.len().next_multiple_of(WORD);
    library.resize(table_offset, 0);
    library.extend(table);
    set(library, E_SHOFF, table_offset);
    Ok(())
}
