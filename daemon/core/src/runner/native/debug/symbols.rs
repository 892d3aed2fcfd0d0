//! Turns offsets in a plugin's library into functions, files and lines.
//!
//! Nothing is cached: panics are rare, and a cache would hold megabytes for every plugin.

use addr2line::gimli::{self, EndianSlice, NativeEndian};
use object::{Object, ObjectSection, SymbolMap, SymbolMapName};
use replug_sdk::abi;
use std::fmt;

/// The crates whose functions a short backtrace leaves out.
const RUNTIME_CRATES: [&str; 5] = ["std", "core", "alloc", "__rustc", "replug_sdk"];

pub(super) struct Symbols<'a> {
    functions: SymbolMap<SymbolMapName<'a>>,
    lines: Option<addr2line::Context<EndianSlice<'a, NativeEndian>>>,
}

/// One function on the stack, inlined or not.
#[derive(PartialEq)]
pub(super) struct Frame {
    pub function: String,
    pub place: Option<Place>,
}

#[derive(PartialEq)]
pub(super) struct Place {
    pub file: String,
    /// Absent where the optimiser has merged code from several lines.
    pub line: Option<u32>,
    column: Option<u32>,
}

impl<'a> Symbols<'a> {
    /// A library that is stripped, or cannot be read, gives fewer frames or none.
    pub fn read(library: &'a [u8]) -> Self {
        let Ok(file) = object::File::parse(library) else {
            return Self {
                functions: SymbolMap::new(Vec::new()),
                lines: None,
            };
        };
        let section = |id: gimli::SectionId| {
            let data = file
                .section_by_name(id.name())
                .and_then(|found| found.data().ok());
            Ok(EndianSlice::new(data.unwrap_or_default(), NativeEndian))
        };
        let lines = gimli::Dwarf::load(section).and_then(addr2line::Context::from_dwarf);
        Self {
            functions: file.symbol_map(),
            lines: lines.ok(),
        }
    }

    /// The frames at one offset, innermost first. None for an offset outside the library.
    pub fn frames(&self, offset: u64) -> Vec<Frame> {
        let mut frames = self.frames_with_lines(offset).unwrap_or_default();
        let symbol = self
            .functions
            .containing(offset)
            .filter(|symbol| symbol.size() > 0);
        if let Some(symbol) = symbol {
            // Line tables have a function's bare name, and its symbol has the whole path.
            let function = addr2line::demangle_auto(symbol.name().into(), None).into_owned();
            let place = frames.pop().and_then(|outermost| outermost.place);
            frames.push(Frame { function, place });
        }
        frames
    }

    /// The frames of the plugin and its dependencies, from the innermost offset up to the
    /// function that the host asked for.
    pub fn short_backtrace(&self, offsets: &[u64]) -> Vec<Frame> {
        let frames = offsets.iter().flat_map(|offset| self.frames(*offset));
        let is_caller = |name: &str| name.ends_with(abi::CALLER) || name.contains(abi::TASK);
        let inside_the_call = frames.take_while(|frame| !is_caller(&frame.function));
        inside_the_call
            .filter(|frame| !frame.is_runtime())
            .collect()
    }

    fn frames_with_lines(&self, offset: u64) -> Option<Vec<Frame>> {
        let mut found = self
            .lines
            .as_ref()?
            .find_frames(offset)
            .skip_all_loads()
            .ok()?;
        let mut frames = Vec::new();
        while let Some(frame) = found.next().ok()? {
            let name = frame
                .function
                .as_ref()
                .and_then(|name| name.demangle().ok());
            let function = name.unwrap_or("?".into()).into_owned();
            frames.push(Frame {
                function,
                place: frame.location.and_then(place),
            });
        }
        Some(frames)
    }
}

fn place(location: addr2line::Location<'_>) -> Option<Place> {
    let file = location.file?.trim_start_matches("./").to_owned();
    Some(Place {
        file,
        line: location.line,
        column: location.column,
    })
}

impl Frame {
    /// Whether it is the standard library's or the SDK's.
    fn is_runtime(&self) -> bool {
        match &self.place {
            Some(place) => is_in_std(&place.file) || is_in_sdk(&place.file),
            None => match self.function.split_once("::") {
                // The first crate that is named, as `core` is in `<&T as core::fmt::Debug>::fmt`.
                Some((start, _)) => {
                    let mut words = start.rsplit(|c: char| !c.is_alphanumeric() && c != '_');
                    words
                        .next()
                        .is_some_and(|name| RUNTIME_CRATES.contains(&name))
                }
                None => self.function.starts_with("__rust"),
            },
        }
    }
}

fn is_in_std(path: &str) -> bool {
    path.starts_with("/rustc/")
        || path.starts_with("/rust/deps/")
        || path.contains("/lib/rustlib/src/rust/")
}

/// The compiler unpacks the SDK into `sdk/DIGEST` in its cache, which may be another machine's.
fn is_in_sdk(path: &str) -> bool {
    let is_digest = |name: &str| name.len() >= 8 && name.chars().all(|c| c.is_ascii_hexdigit());
    let folders = Vec::from_iter(path.split('/'));
    folders
        .windows(3)
        .any(|three| matches!(three, ["sdk", digest, "src"] if is_digest(digest)))
}

impl fmt::Display for Frame {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.place {
            Some(place) => write!(formatter, "{} at {place}", self.function),
            None => formatter.write_str(&self.function),
        }
    }
}

impl fmt::Display for Place {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (self.line, self.column) {
            (Some(line), Some(column @ 1..)) => write!(formatter, "{}:{line}:{column}", self.file),
            (Some(line), _) => write!(formatter, "{}:{line}", self.file),
            (None, _) => formatter.write_str(&self.file),
        }
    }
}

/// A line of the log for each frame, or for each run of equal ones, which recursion makes.
pub(super) fn log_lines(frames: &[Frame]) -> Vec<String> {
    let line = |(number, run): (usize, &[Frame])| match run.len() {
        1 => format!("{number:4}: {}", run[0]),
        count => format!("{number:4}: {} ({count} times)", run[0]),
    };
    frames
        .chunk_by(PartialEq::eq)
        .enumerate()
        .map(line)
        .collect()
}
