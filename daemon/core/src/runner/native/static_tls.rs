//! Finds out whether a library needs static thread-local storage (TLS).
//!
//! Most libraries get their thread-local data from the heap. One with an "initial-exec" variable,
//! as allocators have, needs all of it in a small reserve that each thread is born with. The loader
//! seldom gets that space back, so a process can load only a few such libraries in its life.

use super::image::Image;
use object::elf::{self, PT_TLS};
use object::read::elf::{NativeElfFile, ProgramHeader, Sym};
use object::{Architecture, Object, RelocationFlags, RelocationTarget};

/// How many bytes of the reserve the library takes, if any.
pub(in crate::runner) fn size(image: &Image) -> Option<usize> {
    let bytes = image.bytes().ok()?;
    // What cannot be read is left for the loader to refuse, with its own reason.
    let file = NativeElfFile::<&[u8]>::parse(&bytes).ok()?;
    // The flag DF_STATIC_TLS would be simpler, but not every linker sets it, and it is also set
    // for a use of another library's variable, which takes no space.
    let r_type = match file.architecture() {
        Architecture::X86_64 => elf::R_X86_64_TPOFF64,
        Architecture::Aarch64 => elf::R_AARCH64_TLS_TPREL,
        Architecture::Riscv64 => elf::R_RISCV_TLS_TPREL64,
        _ => return None,
    };
    let is_own = |target| match target {
        RelocationTarget::Symbol(index) => {
            let symbol = file.elf_dynamic_symbol_table().symbol(index);
            symbol.is_ok_and(|symbol| !symbol.is_undefined(file.endian()))
        }
        _ => true,
    };
    file.dynamic_relocations()?.find(|(_, relocation)| {
        relocation.flags() == RelocationFlags::Elf { r_type } && is_own(relocation.target())
    })?;
    let mut segments = file.elf_program_headers().iter();
    let segment = segments.find(|segment| segment.p_type(file.endian()) == PT_TLS)?;
    usize::try_from(segment.p_memsz(file.endian()) + segment.p_align(file.endian())).ok()
}

/// The variable that sets the size of the reserve when a process starts.
pub(in crate::runner) const TUNABLES: &str = "GLIBC_TUNABLES";

/// A value for [`TUNABLES`] with room for `size` more bytes. Those already `given` win.
pub(in crate::runner) fn tunables(size: usize, given: Option<String>) -> String {
    const DEFAULT: usize = 512;
    let ours = format!("glibc.rtld.optional_static_tls={}", DEFAULT + size);
    match given {
        Some(given) => format!("{ours}:{given}"),
        None => ours,
    }
}
