//! The backtrace of a plugin's panic.
//!
//! The host makes it, because the standard library inside the plugin would keep the debug
//! information that it had read after the plugin was unloaded.

use super::stack::{self, Module};
use super::symbols::{Frame, Symbols, log_lines};
use crate::runner::native::image::Image;

/// The lines to log for this thread's stack, as `RUST_BACKTRACE` asks. `image` is loaded at `base`.
pub(in crate::runner) fn backtrace(image: &Image, base: usize) -> Vec<String> {
    let Some(style) = std::env::var_os("RUST_BACKTRACE").filter(|style| style != "0") else {
        return Vec::new();
    };
    let mut addresses = Vec::new();
    stack::walk(&mut |address| addresses.push(address));
    // Here, because the loader's lock may be this thread's, if a destructor of the library panics.
    let modules = Vec::from_iter(addresses.iter().map(|address| Module::containing(*address)));
    let describe = || {
        let library = image.bytes().ok()?;
        let symbols = Symbols::read(&library);
        let offsets = Vec::from_iter(addresses.iter().map(|at| at.wrapping_sub(base) as u64));
        if style != "full" {
            return Some(log_lines(&symbols.short_backtrace(&offsets)));
        }
        let mut frames = Vec::new();
        for ((address, offset), module) in addresses.iter().zip(offsets).zip(&modules) {
            match symbols.frames(offset) {
                known if known.is_empty() => frames.push(unnamed(*address, module.as_ref())),
                known => frames.extend(known),
            }
        }
        Some(log_lines(&frames))
    };
    // The plugin may have given its thread too small a stack for reading debug information.
    std::thread::scope(|scope| {
        let thread = std::thread::Builder::new().name("replug-symbols".into());
        thread.spawn_scoped(scope, describe).ok()?.join().ok()?
    })
    .unwrap_or_default()
}

/// A frame of the host's or of another library's, as the `addr2line` program takes it.
fn unnamed(address: usize, module: Option<&Module>) -> Frame {
    let function = match module {
        Some(module) => format!("{}+{:#x}", module.path, address - module.base),
        None => format!("{address:#x}"),
    };
    Frame {
        function,
        place: None,
    }
}
