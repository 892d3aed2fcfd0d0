//! The C ABI between a host and a plugin, defined once for both sides.
//!
//! Only borrowed bytes cross it: neither side frees the other's memory, and nothing unwinds
//! through it. Within one [`VERSION`] the layouts never change. New abilities are new [`Op`] and
//! [`Status`] numbers and new JSON fields, which an older side answers with [`Status::UNKNOWN`]
//! or ignores.

pub use crate::state::format as state_format;
use std::ffi::{c_int, c_uint, c_void};
use std::marker::PhantomData;

/// The version of everything in this module.
pub const VERSION: u32 = 1;

/// The name of the exported [`Plugin`].
pub const ENTRY: &str = "replug_plugin";

/// The name of the generated function that calls each annotated one. A short backtrace ends there.
pub const CALLER: &str = "__replug_call";
/// The same for a [task](tasks), which rustc names as a closure within this.
pub const TASK: &str = "__replug_task";

/// The `name` of [`Op::INIT`] where the plugin has been given all its state. With either name, the
/// host also says that it keeps durable state and knows [`Status::INTERRUPTED`]. The first release
/// sends no name.
pub const STATE_IN_PLACE: &str = "state-in-place";
/// The same where the state comes later: when the plugin sends [`Op::NEED_STATE`], or else before
/// its first call.
pub const STATE_ON_DEMAND: &str = "state-on-demand";
/// The `name` of [`Op::SHUTDOWN`] where the state is still needed. [`Op::RELEASE`] follows.
pub const KEEP_STATE: &str = "keep-state";

/// The functions that a plugin is linked with `--wrap` for, so that they reach [`Hooks`].
pub const WRAPPED: [&str; 6] = [
    "__cxa_thread_atexit_impl",
    "pthread_create",
    "pthread_getspecific",
    "pthread_key_create",
    "pthread_key_delete",
    "pthread_setspecific",
];

/// What a plugin exports.
#[repr(C)]
pub struct Plugin {
    /// The only field that a host may read before it knows the version.
    pub version: u32,
    /// Called once, first. The host outlives the mapping. Returns [`UNWINDS`] and [`HOOKED`].
    pub attach: unsafe extern "C" fn(&'static Host) -> u32,
    /// Serves one request. Any thread may call it, concurrently.
    pub invoke: extern "C" fn(&Request<'_>, &mut Reply<'_>) -> Status,
}

/// A panic in this plugin can be caught.
pub const UNWINDS: u32 = 1;
/// Every use of [`WRAPPED`] in this plugin reaches the hooks, so its host can unload it.
pub const HOOKED: u32 = 2;

/// What a host offers a plugin.
#[repr(C)]
pub struct Host {
    /// The first argument of every function here.
    pub data: *const c_void,
    /// Serves one request. Any thread may call it, concurrently.
    pub invoke: unsafe extern "C" fn(*const c_void, &Request<'_>, &mut Reply<'_>) -> Status,
    /// Absent where the host never unloads the plugin.
    pub hooks: Option<&'static Hooks>,
    /// The most verbose level worth sending: 0 for none, then 1 (error) to 5 (trace).
    pub log_level: u32,
}

/// A destructor of thread-local data.
pub type Destructor = unsafe extern "C" fn(*mut c_void);
/// The body of a thread.
pub type ThreadMain = unsafe extern "C" fn(*mut c_void) -> *mut c_void;

/// The host's stand-ins for the C library functions that leave pointers into a plugin behind.
/// Each takes [`Host::data`], then the arguments of the function that it replaces.
#[repr(C)]
pub struct Hooks {
    /// `__cxa_thread_atexit_impl`, without the library's handle.
    pub at_thread_exit: unsafe extern "C" fn(*const c_void, Destructor, *mut c_void) -> c_int,
    /// `pthread_create`.
    pub spawn: unsafe extern "C" fn(
        *const c_void,
        *mut c_void,
        *const c_void,
        ThreadMain,
        *mut c_void,
    ) -> c_int,
    /// `pthread_key_create`.
    pub key_create: unsafe extern "C" fn(*const c_void, *mut c_uint, Option<Destructor>) -> c_int,
    /// `pthread_key_delete`.
    pub key_delete: unsafe extern "C" fn(*const c_void, c_uint) -> c_int,
    /// `pthread_getspecific`.
    pub key_get: unsafe extern "C" fn(*const c_void, c_uint) -> *mut c_void,
    /// `pthread_setspecific`.
    pub key_set: unsafe extern "C" fn(*const c_void, c_uint, *const c_void) -> c_int,
}

/// One request, in either direction.
#[repr(C)]
#[derive(Clone, Copy)]
pub struct Request<'a> {
    /// What is asked.
    pub op: Op,
    /// An opaque id of the call in progress. A plugin passes it back in its own requests to the
    /// host.
    pub context: u64,
    /// What the request is about, as its [`Op`] says.
    pub name: Bytes<'a>,
    /// JSON, unless its [`Op`] says otherwise.
    pub payload: Bytes<'a>,
}

impl<'a> Request<'a> {
    /// A request outside any call.
    #[inline]
    pub fn new(op: Op, name: &'a str, payload: &'a [u8]) -> Self {
        Self {
            op,
            context: 0,
            name: name.as_bytes().into(),
            payload: payload.into(),
        }
    }
}

/// The kind of a request.
#[repr(transparent)]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Op(pub u32);

impl Op {
    /// To a plugin: list what it offers.
    pub const DESCRIBE: Self = Self(1);
    /// To a plugin: run `#[init]`.
    pub const INIT: Self = Self(2);
    /// To a plugin: run `#[shutdown]`.
    pub const SHUTDOWN: Self = Self(3);
    /// To a plugin: run the command `name`.
    pub const CALL: Self = Self(4);
    /// To a plugin: run the subscriber whose number in the description is `name`.
    pub const EVENT: Self = Self(5);
    /// To a plugin: write out its state, for [`Op::RESTORE`].
    pub const SAVE: Self = Self(6);
    /// To a plugin: take over the state in `payload`, which may be empty. No more state follows.
    pub const RESTORE: Self = Self(7);
    /// To a plugin: run `#[health]`.
    pub const HEALTH: Self = Self(8);
    /// To a plugin: write out the state `name`, for [`Op::RESTORE_ONE`].
    pub const SAVE_ONE: Self = Self(9);
    /// To a plugin: take over the state `name` from `payload`.
    pub const RESTORE_ONE: Self = Self(10);
    /// To a plugin: say whether the state `name` has been locked since this was last asked.
    pub const TOUCHED: Self = Self(11);
    /// To a plugin: free its state. Nothing more will be asked.
    pub const RELEASE: Self = Self(12);
    /// To a plugin: answer the [web request](web) in `payload` with the route `name`, or with its
    /// router if `name` is empty.
    pub const WEB: Self = Self(13);
    /// To a plugin: run the scheduled function `name`.
    pub const SCHEDULED: Self = Self(14);
    /// To a plugin: begin a [task](tasks) that runs the `async` command `name`.
    pub const BEGIN_CALL: Self = Self(15);
    /// To a plugin: begin a task in which its router answers the [web request](web) in `payload`.
    /// If more of the request follows, `name` is [`tasks::UPGRADE`], [`tasks::UNKNOWN_LENGTH`], or
    /// the length of the body in decimal digits.
    pub const BEGIN_WEB: Self = Self(16);
    /// To a plugin: begin a task that moves the fence around its states to `name`, which is
    /// [`tasks::FENCE_CLOSED`] or one of the two after it. It ends at once, with
    /// [`Status::CONFLICT`] if a state is still locked.
    pub const BEGIN_FENCE: Self = Self(17);
    /// To a plugin: drop a task. It still ends with [`Op::END`].
    pub const CANCEL: Self = Self(18);
    /// To a plugin: the rest of a task's request will never come.
    pub const CUT: Self = Self(19);
    /// To a plugin: start the tasks that have been begun. Waking its runtime costs more than a quick
    /// task does, so a host sends one of these after all the messages that it has ready.
    pub const START: Self = Self(20);
    /// To either: the next bytes of a task's request or answer. None at all are its end.
    pub const DATA: Self = Self(32);
    /// To either: so many more bytes of [`Op::DATA`] may be sent, as a [number](web).
    pub const CREDIT: Self = Self(33);
    /// To a host: log the plain text `payload` at the level `name`.
    pub const LOG: Self = Self(64);
    /// To a host: call `name`, which is `TARGET/COMMAND`.
    pub const HOST_CALL: Self = Self(65);
    /// To a host: publish on the topic `name`.
    pub const PUBLISH: Self = Self(66);
    /// To a host: publish on the topic `name`, and give the responses.
    pub const COLLECT: Self = Self(67);
    /// To a host: give the plugin's settings.
    pub const SETTINGS: Self = Self(68);
    /// To a host: give the bytes of the path of the plugin's directory.
    pub const DATA_DIR: Self = Self(69);
    /// To a host: this thread is panicking, so log its stack if `RUST_BACKTRACE` asks for that.
    pub const BACKTRACE: Self = Self(70);
    /// To a host: hand over the state now. It is answered after [`Op::RESTORE`].
    pub const NEED_STATE: Self = Self(71);
    /// To a host: a task's answer follows as [`Op::DATA`]. The payload is a web response without its
    /// body, or the length of a command's result as a number.
    pub const HEAD: Self = Self(72);
    /// To a host: a task's last message. `name` is its [`Status`] as a number. The payload is the
    /// message of a failure, or the whole answer if there was no [`Op::HEAD`].
    pub const END: Self = Self(73);
}

/// How a request ended. With [`Status::OK`] the reply is JSON, otherwise a message.
#[repr(transparent)]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Status(pub u32);

impl Status {
    /// It succeeded.
    pub const OK: Self = Self(0);
    /// The payload does not fit.
    pub const BAD_ARGUMENTS: Self = Self(1);
    /// No such operation or name.
    pub const UNKNOWN: Self = Self(2);
    /// It returned an error.
    pub const ERROR: Self = Self(3);
    /// It panicked.
    pub const PANIC: Self = Self(4);
    /// It failed after writing a part of its answer. Only the last write is the message.
    pub const INTERRUPTED: Self = Self(5);
    /// It returned an error that blames the caller, for something that does not exist.
    pub const NOT_FOUND: Self = Self(6);
    /// The same for a request that conflicts with how things stand.
    pub const CONFLICT: Self = Self(7);
    /// The same for arguments that are well-formed but make no sense.
    pub const UNPROCESSABLE: Self = Self(8);
    /// It gave up at the end of the time that the request allowed.
    pub const TIMED_OUT: Self = Self(9);
    /// It was ended as it locked a state that the next version has taken over.
    pub const HANDED_OVER: Self = Self(10);
}

/// Tasks: requests that run on the plugin's async runtime, and hold no thread while they wait.
///
/// The two sides send each other messages. Those are requests that return at once and have no reply,
/// and their `context` says which task they belong to. A host begins tasks only in a plugin whose
/// description offers that.
///
/// Neither side sends more [`Op::DATA`] than it has credit for, so a slow reader slows its own task
/// and no other. A plugin starts with [`WINDOW`](tasks::WINDOW) for each task. A host starts with none,
/// so it does not ask a client for a body that nothing reads.
pub mod tasks {
    use super::Op;

    /// The bytes that may be on their way in one direction of one task, unless more credit is given.
    pub const WINDOW: usize = 256 << 10;
    /// The client asks for another protocol. After the status 101, the data both ways is in that.
    pub const UPGRADE: &str = "upgrade";
    /// A body follows, whose length is not known.
    pub const UNKNOWN_LENGTH: &str = "unknown-length";
    /// The states are being handed over. Code that locks one waits for the outcome.
    pub const FENCE_CLOSED: &str = "closed";
    /// They have not been handed over after all.
    pub const FENCE_OPEN: &str = "open";
    /// They have. Code that locks one is ended, unless it is a hook.
    pub const FENCE_FINAL: &str = "final";

    /// Whether a request to a host is such a message.
    #[inline]
    pub fn is_message(op: Op) -> bool {
        matches!(op, Op::DATA | Op::CREDIT | Op::HEAD | Op::END)
    }
}

/// The bytes of a web request and of its response.
///
/// A number is four bytes, little-endian. A part is its length as a number, and then its bytes. A
/// list is a number of pairs, and then two parts for each.
///
/// A request is the milliseconds that it may take, the largest size of its response, three parts (the
/// method, the path with any query, and the client's IP address or nothing), the list of the route's
/// parameters, the list of headers, and then the body. A response is its status as a number, the
/// list of headers, and then the body. In a task, the client's address may have a port.
#[allow(missing_docs, reason = "the module says what each writes or reads")]
pub mod web {
    pub type Pair<'a> = (&'a [u8], &'a [u8]);

    /// The header that has a request's whole path, with the mount, as the client sent it.
    pub const PATH_HEADER: &str = "x-replug-path";

    #[inline]
    pub fn put_number(bytes: &mut Vec<u8>, number: usize) {
        bytes.extend_from_slice(&u32::try_from(number).unwrap_or(u32::MAX).to_le_bytes());
    }

    #[inline]
    pub fn put_part(bytes: &mut Vec<u8>, part: &[u8]) {
        put_number(bytes, part.len());
        bytes.extend_from_slice(part);
    }

    pub fn put_list<'a>(bytes: &mut Vec<u8>, count: usize, pairs: impl Iterator<Item = Pair<'a>>) {
        put_number(bytes, count);
        for (name, value) in pairs {
            put_part(bytes, name);
            put_part(bytes, value);
        }
    }

    #[inline]
    pub fn take_number(bytes: &mut &[u8]) -> Option<usize> {
        let (number, rest) = bytes.split_first_chunk()?;
        *bytes = rest;
        Some(u32::from_le_bytes(*number) as usize)
    }

    #[inline]
    pub fn take_part<'a>(bytes: &mut &'a [u8]) -> Option<&'a [u8]> {
        let length = take_number(bytes)?;
        bytes.split_off(..length)
    }

    #[inline]
    pub fn take_list<'a>(bytes: &mut &'a [u8]) -> Option<Vec<Pair<'a>>> {
        let mut pairs = Vec::new();
        for _ in 0..take_number(bytes)? {
            pairs.push((take_part(bytes)?, take_part(bytes)?));
        }
        Some(pairs)
    }
}

/// A borrowed slice with a C layout.
#[repr(C)]
#[derive(Clone, Copy)]
pub struct Bytes<'a> {
    start: *const u8,
    length: usize,
    borrow: PhantomData<&'a [u8]>,
}

impl<'a> From<&'a [u8]> for Bytes<'a> {
    #[inline]
    fn from(slice: &'a [u8]) -> Self {
        Self {
            start: slice.as_ptr(),
            length: slice.len(),
            borrow: PhantomData,
        }
    }
}

impl<'a> Bytes<'a> {
    /// The slice.
    #[inline]
    pub fn get(self) -> &'a [u8] {
        // C has no use for a pointer to nothing, and passes null. A Rust slice must not have that.
        if self.start.is_null() {
            return &[];
        }
        // SAFETY: the fields come from a slice that lives for 'a, or from a plugin or host that
        // promises the same.
        unsafe { std::slice::from_raw_parts(self.start, self.length) }
    }
}

/// Where an answer goes: the asking side copies it into memory of its own.
#[repr(C)]
pub struct Reply<'a> {
    sink: *mut c_void,
    append: unsafe extern "C" fn(*mut c_void, Bytes<'_>),
    borrow: PhantomData<&'a mut Vec<u8>>,
}

impl<'a> Reply<'a> {
    /// A reply that is appended to `buffer`.
    #[inline]
    pub fn into(buffer: &'a mut Vec<u8>) -> Self {
        unsafe extern "C" fn append(sink: *mut c_void, bytes: Bytes<'_>) {
            // SAFETY: `sink` is the vector that this side lent exclusively to the `Reply`.
            unsafe { &mut *sink.cast::<Vec<u8>>() }.extend_from_slice(bytes.get());
        }
        Self {
            sink: std::ptr::from_mut(buffer).cast(),
            append,
            borrow: PhantomData,
        }
    }

    /// A reply whose parts go to `receive` as they are written. That must not panic.
    #[inline]
    pub fn through<F: FnMut(&[u8])>(receive: &'a mut F) -> Self {
        unsafe extern "C" fn append<F: FnMut(&[u8])>(sink: *mut c_void, bytes: Bytes<'_>) {
            // SAFETY: `sink` is the closure that this side lent exclusively to the `Reply`.
            (unsafe { &mut *sink.cast::<F>() })(bytes.get());
        }
        Self {
            sink: std::ptr::from_mut(receive).cast(),
            append: append::<F>,
            borrow: PhantomData,
        }
    }

    /// Adds `bytes` to the answer.
    #[inline]
    pub fn write(&mut self, bytes: &[u8]) {
        // SAFETY: `append` and `sink` were paired when this was made, and the borrow is still live.
        unsafe { (self.append)(self.sink, bytes.into()) }
    }
}
