//! Loads a plugin's library into this process, and unloads it once nothing can run its code.

use super::debug::{self, stack::Module};
use super::image::Image;
use super::reclaim::{self, Tracker};
use crate::model::error::LoadError;
use crate::model::run_config::Isolation;
use crate::runner::interface::Sink;
use libloading::os::unix::{self, RTLD_GLOBAL, RTLD_LOCAL, RTLD_NOW};
use parking_lot::Mutex;
use replug_sdk::abi::{self, Op, Reply, Request, Status};
use replug_watcher::Name;
use std::collections::BTreeMap;
use std::error::Error as _;
use std::ffi::{c_int, c_void};
use std::ops::Deref;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, OnceLock, Weak};
use tracing::level_filters::LevelFilter;

/// How the dynamic loader says that the process is out of descriptors or memory. It gives no code.
const SHORTAGES: [&str; 2] = ["Too many open files", "Cannot allocate memory"];
/// The most of a failure's message that is kept, where it follows parts of an answer.
const MAX_LATE_MESSAGE: usize = 4096;

/// For each plugin, how many of its versions are mapped.
static MAPPED: Mutex<BTreeMap<Name, usize>> = Mutex::new(BTreeMap::new());

/// How many versions are mapped beyond the one that a plugin needs: of one plugin, or of all.
pub(crate) fn lingering(of: Option<&Name>) -> usize {
    let counts = MAPPED.lock();
    let counted = counts
        .iter()
        .filter(|(name, _)| of.is_none_or(|of| of == *name));
    counted.map(|(_, count)| count - 1).sum()
}

pub(in crate::runner) type Serve = Box<dyn Fn(&Request<'_>, &mut Vec<u8>) -> Status + Send + Sync>;

/// The right to call into a plugin from the host's threads.
pub(crate) struct Library {
    mapping: Arc<Mapping>,
    invoke: extern "C" fn(&Request<'_>, &mut Reply<'_>) -> Status,
    flags: u32,
}

/// Keeps the code mapped. The library holds it, and so does each thread that the plugin started.
pub(super) struct Mapping {
    name: Name,
    /// The address that the code is loaded at.
    base: usize,
    parts: Option<(unix::Library, Arc<Image>, Arc<Bridge>)>,
}

/// What the plugin's `abi::Host` points to.
pub(super) struct Bridge {
    table: OnceLock<Table>,
    serve: Serve,
    pub mapping: Weak<Mapping>,
    pub tracker: Tracker,
}

struct Table(abi::Host);
// SAFETY: the table is immutable, and its one pointer is to a `Bridge`, which is Send and Sync.
unsafe impl Send for Table {}
// SAFETY: as for Send.
unsafe impl Sync for Table {}

pub(in crate::runner) struct Options {
    pub name: Name,
    pub isolation: Isolation,
    pub log_level: u32,
}

/// The most verbose level that any subscriber wants, as the ABI numbers it. At least `info`,
/// which a plugin's own recent log keeps regardless.
pub(in crate::runner) fn log_level() -> u32 {
    match LevelFilter::current() {
        LevelFilter::TRACE => 5,
        LevelFilter::DEBUG => 4,
        _ => 3,
    }
}

impl Library {
    pub(in crate::runner) fn open(
        image: Arc<Image>,
        options: Options,
        serve: Serve,
    ) -> Result<Self, LoadError> {
        // The host takes a plugin's threads and thread-local data in hand, to unload it later.
        let reclaim = options.isolation == Isolation::InProcess;
        // A plugin with a process to itself is like a program: what it links is there for any library
        // that it loads, as libpython must be for Python's modules.
        let scope = if reclaim { RTLD_LOCAL } else { RTLD_GLOBAL };
        let code = dlopen(&image, &options.name, scope)?;
        let entry = entry(&code).map(|plugin| (plugin.attach, plugin.invoke));
        let module = entry
            .as_ref()
            .ok()
            .and_then(|(attach, _)| Module::containing(*attach as usize));
        let base = module.map_or(0, |module| module.base);
        *MAPPED.lock().entry(options.name.clone()).or_default() += 1;
        let mut bridge = None;
        let mapping = Arc::new_cyclic(|mapping| {
            let new = bridge.insert(Arc::new(Bridge {
                table: OnceLock::new(),
                serve,
                mapping: mapping.clone(),
                tracker: Tracker::default(),
            }));
            Mapping {
                name: options.name,
                base,
                parts: Some((code, image, new.clone())),
            }
        });
        let bridge = bridge.expect("`new_cyclic` has run its closure");
        // Unknown code may have started threads while it loaded, so it stays.
        let (attach, invoke) = entry.inspect_err(|_| std::mem::forget(mapping.clone()))?;
        let table = bridge.table.get_or_init(|| {
            Table(abi::Host {
                data: Arc::as_ptr(&bridge).cast(),
                invoke: serve_plugin,
                hooks: reclaim.then_some(&reclaim::HOOKS),
                log_level: options.log_level,
            })
        });
        // SAFETY: this is the first call into the plugin. The table lives in the bridge, which
        // `Mapping` frees only after the code is unmapped, so for the plugin it is static.
        let flags = unsafe { attach(&*std::ptr::from_ref(&table.0)) };
        Ok(Self {
            mapping,
            invoke,
            flags: if reclaim { flags } else { flags & !abi::HOOKED },
        })
    }

    #[inline]
    pub(in crate::runner) fn invoke(&self, request: &Request<'_>, answer: &mut dyn Sink) -> Status {
        let (mut is_first, mut last) = (true, Vec::new());
        let mut receive = |part: &[u8]| {
            if !std::mem::take(&mut is_first) {
                part[..part.len().min(MAX_LATE_MESSAGE)].clone_into(&mut last);
            }
            answer.write(part);
        };
        let status = (self.invoke)(request, &mut Reply::through(&mut receive));
        if status != Status::INTERRUPTED {
            return status;
        }
        answer.reset();
        answer.write(&last);
        Status::ERROR
    }

    pub(in crate::runner) fn base(&self) -> usize {
        self.mapping.base
    }

    pub(super) fn unwinds(&self) -> bool {
        self.flags & abi::UNWINDS != 0
    }

    /// # Safety
    /// `T` must be the symbol's type, as for `Plugin::symbol`.
    pub unsafe fn symbol<T>(self: Arc<Self>, name: &str) -> Option<Symbol<T>> {
        let (code, ..) = self.mapping.parts.as_ref()?;
        // SAFETY: the caller vouches for `T`, and the `Symbol` keeps the code mapped.
        let raw = unsafe { code.get(name) }.ok()?;
        Some(Symbol {
            raw,
            _library: self,
        })
    }
}

/// Loads the dependencies of a worker's plugin, for as long as the process lives.
pub(in crate::runner) fn load_dependencies(image: Image, name: &Name) -> Result<(), LoadError> {
    // SAFETY: the symbol is only looked up, and never used.
    if unsafe { unix::Library::this().get::<*const ()>("rust_eh_personality") }.is_ok() {
        return Err(LoadError::permanent(
            "this program has Rust's standard library as a shared library, which a `quick` build \
             would use in the place of its own: choose the profile `dev`",
        ));
    }
    std::mem::forget((dlopen(&image, name, RTLD_GLOBAL)?, image));
    Ok(())
}

fn dlopen(image: &Image, name: &Name, scope: c_int) -> Result<unix::Library, LoadError> {
    // SAFETY: loading runs the plugin's constructors. Running its code is the purpose here,
    // and whether it may run was decided before it was built.
    let opened = unsafe { unix::Library::open(Some(&image.path()), RTLD_NOW | scope) };
    opened.map_err(|error| {
        let cause = error
            .source()
            .map_or(error.to_string(), ToString::to_string);
        let message = explain_load_error(&cause, image, name);
        if SHORTAGES.iter().any(|text| cause.contains(text)) {
            LoadError::transient(message)
        } else {
            LoadError::permanent(message)
        }
    })
}

fn explain_load_error(cause: &str, image: &Image, name: &str) -> String {
    let path = image.path();
    let mut message = format!("cannot load the library: {}", cause.replace(&path, name));
    if let Some((missing, _)) = cause.split_once(": cannot open shared object file")
        && missing != path
    {
        message += &format!(
            "; replug keeps and ships only the plugin's one library, not others that a build \
             script makes or finds: link {missing} statically, or install it on every node where \
             the loader finds it, as in /usr/local/lib (then run ldconfig) or on LD_LIBRARY_PATH"
        );
    }
    message
}

fn entry(code: &unix::Library) -> Result<&abi::Plugin, LoadError> {
    // SAFETY: the symbol is only taken as an address here.
    let symbol = unsafe { code.get::<*const abi::Plugin>(abi::ENTRY) };
    let table = *symbol.map_err(|_| {
        LoadError::permanent(
            "this library is no replug plugin: write a #[command], with `use \
             replug_sdk::prelude::*;`, or put #[replug_sdk::router] on a function that returns an \
             axum::Router",
        )
    })?;
    // SAFETY: in every version of the ABI the table starts with its version.
    match unsafe { table.cast::<u32>().read() } {
        // SAFETY: the version fixes the layout, and the table lives as long as `code` does.
        abi::VERSION => Ok(unsafe { &*table }),
        other => Err(LoadError::permanent(other_abi(other))),
    }
}

fn other_abi(found: u32) -> String {
    let ours = abi::VERSION;
    format!("it has ABI version {found}, and this replug has {ours}: build it with this replug")
}

unsafe extern "C" fn serve_plugin(
    data: *const c_void,
    request: &Request<'_>,
    reply: &mut Reply<'_>,
) -> Status {
    // SAFETY: `data` is the bridge, which outlives the code that calls this.
    let bridge = unsafe { &*data.cast::<Bridge>() };
    let mut answer = Vec::new();
    let served = catch_unwind(AssertUnwindSafe(|| bridge.answer(request, &mut answer)));
    reply.write(if served.is_ok() {
        &answer
    } else {
        b"the host panicked"
    });
    served.unwrap_or(Status::PANIC)
}

impl Bridge {
    fn answer(&self, request: &Request<'_>, answer: &mut Vec<u8>) -> Status {
        if request.op != Op::BACKTRACE {
            return (self.serve)(request, answer);
        }
        // The stack is this thread's, so even in a worker this is answered here.
        if let Some(mapping) = self.mapping.upgrade()
            && let Some((_, image, _)) = &mapping.parts
        {
            for line in debug::panic::backtrace(image, mapping.base) {
                (self.serve)(
                    &Request::new(Op::LOG, "ERROR", line.as_bytes()),
                    &mut Vec::new(),
                );
            }
        }
        Status::OK
    }
}

impl Mapping {
    pub fn bridge(&self) -> &Bridge {
        &self.parts.as_ref().expect("only `drop` takes the parts").2
    }
}

impl Drop for Library {
    fn drop(&mut self) {
        if self.flags & abi::HOOKED == 0 {
            return std::mem::forget(self.mapping.clone());
        }
        // Destructors are the plugin's code: they may block, and may make thread-local data, so they
        // get a thread of their own.
        let mapping = self.mapping.clone();
        let thread = std::thread::Builder::new().name("replug-unload".into());
        if thread
            .spawn(move || mapping.bridge().tracker.release_host_threads())
            .is_err()
        {
            std::mem::forget(self.mapping.clone());
        }
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        let Some((code, image, bridge)) = self.parts.take() else {
            return;
        };
        drop(code);
        // SAFETY: with NOLOAD nothing is loaded and no code runs.
        match unsafe { unix::Library::open(Some(&image.path()), RTLD_NOW | libc::RTLD_NOLOAD) } {
            // The dynamic loader has its own reasons to keep a library, such as C++ unique symbols.
            Ok(kept) => std::mem::forget((kept, image, bridge)),
            Err(_) => MAPPED.lock().retain(|name, count| {
                *count -= usize::from(*name == self.name);
                *count > 0
            }),
        }
    }
}

/// An exported function or static. Its code stays loaded for as long as this lives, also after
/// a reload; that version's `#[shutdown]` does not wait for it.
pub struct Symbol<T> {
    raw: unix::Symbol<T>,
    _library: Arc<Library>,
}

impl<T> Deref for Symbol<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.raw
    }
}
