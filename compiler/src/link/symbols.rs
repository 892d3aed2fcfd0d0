//! Checks that only Rust's own symbols join a plugin to its dependencies.
//!
//! A Rust symbol has a hash in its name, and so means the same thing however it is linked. Any other
//! name, such as a C function's, may be hidden, or be defined twice, or be found first in one of the
//! host's libraries. Only a static link gives those the meaning that they have under cargo.

use super::Doubt;
use object::elf::{SHT_INIT_ARRAY, gnu_hash};
use object::read::archive::ArchiveFile;
use object::read::elf::{NativeElfFile, SectionHeader, Sym, VersionTable};
use object::{Object, ObjectSection, ObjectSymbol, RelocationTarget};
use serde::{Deserialize, Serialize};
use std::collections::BTreeSet;

/// The version script of the shared library. It exports what [`is_rust`] is true of.
pub(super) const EXPORTS: &str = "{ global: _ZN*17h*E; _R*; rust_eh_personality; local: *; };\n";

/// What a set of dependencies has that could join it to a plugin in another way than by Rust's symbols.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct Ties {
    defined: BTreeSet<String>,
    imported: BTreeSet<String>,
    /// Whether any code of theirs runs as they are loaded, as with the crates ctor and inventory.
    has_constructors: bool,
}

impl From<object::Error> for Doubt {
    fn from(error: object::Error) -> Self {
        Self::Lasting(format!("an object file cannot be read: {error}"))
    }
}

impl Ties {
    /// Notes what a crate's archive defines, or refuses one that would behave differently in a library
    /// of its own.
    pub fn add_archive(&mut self, path: &str, archive: &[u8]) -> Result<(), Doubt> {
        for member in ArchiveFile::parse(archive)?.members() {
            let member = member?;
            if member.name().starts_with(b"lib.rmeta") {
                continue;
            }
            // A member is not aligned within its archive.
            let bytes = member.data(archive)?.to_vec();
            let object = NativeElfFile::<&[u8]>::parse(&bytes)?;
            for section in object.sections() {
                let name = section.name()?;
                // The linker makes a table of such sections for each library, as linkme has it do.
                if is_identifier(name) {
                    return Err(Doubt::Lasting(format!("{path} has the section {name}")));
                }
                // A static link leaves out C code that nothing uses, and so does not run this.
                let is_constructor = name.starts_with(".ctors")
                    || section.elf_section_header().sh_type(object.endian()) == SHT_INIT_ARRAY;
                if is_constructor && !member.name().ends_with(b".rcgu.o") {
                    return Err(Doubt::Lasting(format!(
                        "{path} has C code with a constructor"
                    )));
                }
                // The standard library's only notes the process's arguments.
                self.has_constructors |= is_constructor && !path.contains("/libstd-");
            }
            let defined = object
                .symbols()
                .filter(|symbol| symbol.is_global() && !symbol.is_undefined());
            self.defined
                .extend(defined.filter_map(|symbol| foreign_name(&symbol).map(String::from)));
        }
        Ok(())
    }

    /// Notes what the shared library takes from the system's libraries.
    pub fn add_imports(&mut self, library: &[u8]) -> Result<(), Doubt> {
        let library = NativeElfFile::<&[u8]>::parse(library)?;
        let imports = library.dynamic_symbols().filter(ObjectSymbol::is_undefined);
        self.imported
            .extend(imports.filter_map(|symbol| foreign_name(&symbol).map(String::from)));
        match self
            .imported
            .iter()
            .find(|name| name.starts_with("__start_"))
        {
            Some(name) => Err(Doubt::Lasting(format!("a dependency reads {name}"))),
            None => Ok(()),
        }
    }

    /// Refuses a plugin that names one of the dependencies' own symbols, or defines one that they use.
    pub fn check_plugin(&self, library: &[u8]) -> Result<(), Doubt> {
        let library = NativeElfFile::<&[u8]>::parse(library)?;
        if library.symbol_table().is_none() {
            return Err(Doubt::Lasting("the plugin is stripped".into()));
        }
        // The C runtime has one in every library. The plugin's would run last here, and first in one library.
        let constructors = library
            .section_by_name(".init_array")
            .map_or(0, |section| section.size());
        if self.has_constructors && constructors > size_of::<usize>() as u64 {
            return Err(Doubt::Lasting(
                "the plugin and a dependency both have constructors".into(),
            ));
        }
        for symbol in library.symbols() {
            if let Some(name) = foreign_name(&symbol)
                && (self.defined.contains(name)
                    || (!symbol.is_undefined() && self.imported.contains(name)))
            {
                return Err(Doubt::Lasting(format!(
                    "the plugin and a dependency both have {name}"
                )));
            }
        }
        Ok(())
    }
}

/// Refuses a plugin that needs a symbol of Rust's which `shared` does not export.
pub(super) fn check_imports(plugin: &[u8], shared: &[u8]) -> Result<(), Doubt> {
    let (plugin, shared) = (
        NativeElfFile::<&[u8]>::parse(plugin)?,
        NativeElfFile::<&[u8]>::parse(shared)?,
    );
    let (endian, exports) = (shared.endian(), shared.elf_dynamic_symbol_table());
    let Some((table, _)) = shared.elf_section_table().gnu_hash(endian, shared.data())? else {
        return Err(Doubt::Lasting(
            "the dependencies have no table of symbols".into(),
        ));
    };
    // rustc also names symbols only to have them linked. Those that the code uses have relocations.
    for (_, relocation) in plugin.dynamic_relocations().into_iter().flatten() {
        let RelocationTarget::Symbol(index) = relocation.target() else {
            continue;
        };
        let imports = plugin.elf_dynamic_symbol_table();
        let symbol = imports.symbol(index)?;
        let name = imports.symbol_name(endian, symbol)?;
        if symbol.is_undefined(endian)
            && str::from_utf8(name).is_ok_and(is_rust)
            && table
                .find(
                    endian,
                    name,
                    gnu_hash(name),
                    None,
                    exports,
                    &VersionTable::default(),
                )
                .is_none()
        {
            return Err(Doubt::Lasting(format!(
                "the dependencies hide {}",
                name.escape_ascii()
            )));
        }
    }
    Ok(())
}

fn foreign_name<'a>(symbol: &impl ObjectSymbol<'a>) -> Option<&'a str> {
    // GNU ld writes a symbol's version after its name, as in `rand@GLIBC_2.2.5`.
    let name = symbol.name().ok()?.split('@').next()?;
    // Names such as `DW.ref.…` are the compiler's, which puts them wherever they are needed.
    (!is_rust(name) && !name.starts_with("DW.ref.")).then_some(name)
}

fn is_rust(name: &str) -> bool {
    // The older of rustc's two schemes ends in `17h`, 16 hexadecimal digits and `E`.
    let hash = name.len().checked_sub(20).and_then(|at| name.get(at..));
    let has_hash = hash.is_some_and(|hash| hash.starts_with("17h") && hash.ends_with('E'));
    (name.starts_with("_ZN") && has_hash) || name.starts_with("_R") || name == "rust_eh_personality"
}

fn is_identifier(name: &str) -> bool {
    !name.is_empty()
        && name
            .bytes()
            .all(|byte| byte.is_ascii_alphanumeric() || byte == b'_')
}
