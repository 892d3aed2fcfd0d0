//! Checks an ELF header, to refuse a file before the dynamic loader crashes on it.

use object::elf::{self, FileHeader32, FileHeader64, Machine};
use object::read::elf::FileHeader;
use object::{Endianness, pod};
use std::env::consts::ARCH;

/// The architectures that can be named in an error, spelt as [`ARCH`] spells them.
const ARCHITECTURES: [(Machine, &str); 8] = [
    (elf::EM_386, "x86"),
    (elf::EM_PPC64, "powerpc64"),
    (elf::EM_S390, "s390x"),
    (elf::EM_ARM, "arm"),
    (elf::EM_X86_64, "x86_64"),
    (elf::EM_AARCH64, "aarch64"),
    (elf::EM_RISCV, "riscv64"),
    (elf::EM_LOONGARCH, "loongarch64"),
];

/// Why an ELF file cannot run on this machine.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum ElfError {
    /// It does not begin with ELF's magic number.
    #[error("it is not a shared library: make one with `replug build`")]
    NotElf,
    /// It is truncated or damaged.
    #[error("it is cut short or damaged, perhaps still being written: copy it again")]
    Incomplete,
    /// It is for this other architecture.
    #[error("it is built for {0}, and this machine is {ARCH}: build it for that")]
    WrongArchitecture(&'static str),
}

/// Refuses an ELF file for another architecture. An unknown one is left to the loader.
pub fn check_machine(file: &[u8]) -> Result<(), ElfError> {
    let machine = Header::parse(file)?.machine;
    match ARCHITECTURES.iter().find(|(known, _)| *known == machine) {
        Some((_, name)) if *name != ARCH => Err(ElfError::WrongArchitecture(name)),
        _ => Ok(()),
    }
}

/// Checks that `file` is a complete library for this machine, and returns the bytes after its end.
pub(crate) fn check_library(file: &[u8]) -> Result<&[u8], ElfError> {
    // A file that ends within the magic number may be a library that is still being written.
    if !file.starts_with(&elf::ELFMAG) && !elf::ELFMAG.starts_with(file) {
        return Err(ElfError::NotElf);
    }
    check_machine(file)?;
    // Linkers write the section table last, so a file that has it is complete.
    let header = Header::parse(file)?;
    let (table, trailer) = usize::try_from(header.section_table_offset)
        .ok()
        .and_then(|offset| {
            file.get(offset..)?
                .split_at_checked(header.section_table_size)
        })
        .ok_or(ElfError::Incomplete)?;
    // A copying tool may set the file's length first, which leaves zeros until it has finished.
    if table.iter().all(|byte| *byte == 0) {
        return Err(ElfError::Incomplete);
    }
    Ok(trailer)
}

/// The fields of an ELF header that the checks need, from either class and byte order.
struct Header {
    machine: Machine,
    section_table_offset: u64,
    section_table_size: usize,
}

impl Header {
    fn parse(file: &[u8]) -> Result<Self, ElfError> {
        // Both classes begin alike, so the shorter header tells which one this is.
        let header: &FileHeader32<Endianness> = cast(file)?;
        if header.is_class_64() {
            Ok(Self::of(cast::<FileHeader64<Endianness>>(file)?))
        } else {
            Ok(Self::of(header))
        }
    }

    fn of(header: &impl FileHeader<Endian = Endianness>) -> Self {
        let endian = if header.is_big_endian() {
            Endianness::Big
        } else {
            Endianness::Little
        };
        let entry_size = usize::from(header.e_shentsize(endian));
        Self {
            machine: header.e_machine(endian),
            section_table_offset: header.e_shoff(endian).into(),
            section_table_size: entry_size * usize::from(header.e_shnum(endian)),
        }
    }
}

/// Unlike `FileHeader::parse`, this accepts odd identification bytes, as the kernel does.
fn cast<H: FileHeader>(file: &[u8]) -> Result<&H, ElfError> {
    let (header, _) = pod::from_bytes(file).map_err(|()| ElfError::Incomplete)?;
    Ok(header)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_complete_file_for_this_machine_passes() {
        let own = std::fs::read("/proc/self/exe").unwrap();
        let unaligned = [b"x", &own[..], b"trailer"].concat();
        assert_eq!(check_library(&unaligned[1..]), Ok(&b"trailer"[..]));
        for length in (0..100).chain([own.len() - 1]) {
            assert_eq!(check_library(&own[..length]), Err(ElfError::Incomplete));
        }
        assert_eq!(check_library(b"text"), Err(ElfError::NotElf));

        let mut big_endian_ppc = own[..64].to_vec();
        big_endian_ppc[5] = 2;
        big_endian_ppc[18..20].copy_from_slice(&21_u16.to_be_bytes());
        if ARCH != "powerpc64" {
            assert_eq!(
                check_machine(&big_endian_ppc),
                Err(ElfError::WrongArchitecture("powerpc64"))
            );
        }
    }
}
