//! Stands in for the C library wherever a plugin would leave pointers to its code behind.
//!
//! - A thread-local destructor would keep the library mapped until its thread exits, which for a
//!   host's threads is never. Here it runs at thread exit or at unloading, whichever comes first.
//! - A pthread key is never returned, and the 1,024th aborts the process. Here keys are the
//!   plugin's own, and cost no real one.
//! - A thread left running would execute unmapped code. Here it keeps the mapping until it ends.

use super::library::{Bridge, Mapping};
use parking_lot::Mutex;
use replug_sdk::abi::{Destructor, Hooks, ThreadMain};
use std::cell::Cell;
use std::ffi::{c_int, c_uint, c_void};
use std::sync::{Arc, LazyLock, Weak};

pub(super) static HOOKS: Hooks = Hooks {
    at_thread_exit,
    spawn,
    key_create,
    key_delete,
    key_get,
    key_set,
};

/// Above every real key, so that one made by a constructor, before the hooks, is told apart.
const FIRST_KEY: c_uint = 1 << 20;
/// As POSIX allows, destructors that keep setting values are given up on after this many rounds.
const ROUNDS: usize = 4;

/// What one plugin has registered, on all threads.
#[derive(Default)]
pub(super) struct Tracker {
    keys: Mutex<Vec<Option<Destructor>>>,
    /// Only the host's threads: the plugin's own clean up after themselves.
    host_threads: Mutex<Vec<Weak<Record>>>,
}

/// What one plugin has registered on one thread.
#[derive(Default)]
struct Record {
    /// Held while destructors run, so that the thread cannot exit and free their data meanwhile.
    cleaning: Mutex<()>,
    destructors: Mutex<Vec<(Destructor, Pointer)>>,
    values: Mutex<Vec<Pointer>>,
}

#[derive(Clone, Copy)]
struct Pointer(*mut c_void);
// SAFETY: it is only stored here and handed back to the plugin.
unsafe impl Send for Pointer {}
const NULL: Pointer = Pointer(std::ptr::null_mut());

/// One thread's stay in one plugin.
struct Visit {
    mapping: Weak<Mapping>,
    record: Arc<Record>,
    /// Set on a thread that the plugin started.
    _keeps_mapped: Option<Arc<Mapping>>,
}

thread_local! {
    // Neither has a destructor of its own, so both stay usable while the thread exits.
    static VISITS: Cell<Option<std::mem::ManuallyDrop<Vec<Visit>>>> = const { Cell::new(None) };
    static HAS_EXITED: Cell<bool> = const { Cell::new(false) };
}

/// The one real key. Its destructor runs after all of the host's own thread-local destructors.
static EXIT_KEY: LazyLock<Option<libc::pthread_key_t>> = LazyLock::new(|| {
    let mut key = 0;
    // SAFETY: `key` is writable, and the destructor is part of this executable.
    (unsafe { libc::pthread_key_create(&mut key, Some(thread_exits)) } == 0).then_some(key)
});

fn with_visits<T>(action: impl FnOnce(&mut Vec<Visit>) -> T) -> T {
    let mut visits = VISITS.take().unwrap_or_default();
    let result = action(&mut visits);
    VISITS.set(Some(visits));
    result
}

fn find(bridge: &Bridge) -> Option<Arc<Record>> {
    with_visits(|visits| {
        let visit = visits
            .iter()
            .find(|visit| visit.mapping.ptr_eq(&bridge.mapping));
        visit.map(|visit| visit.record.clone())
    })
}

/// Starts a visit. `None` if this thread's exit can no longer be noticed.
fn begin(mapping: Weak<Mapping>, keeps_mapped: Option<Arc<Mapping>>) -> Option<Arc<Record>> {
    let key = EXIT_KEY.filter(|_| !HAS_EXITED.get());
    // SAFETY: the key exists, and its value is never read: it only has to be non-null.
    if key.is_none_or(|key| unsafe { libc::pthread_setspecific(key, std::ptr::dangling()) } != 0) {
        std::mem::forget(keeps_mapped);
        return None;
    }
    let record = Arc::<Record>::default();
    with_visits(|visits| {
        visits.retain(|visit| visit.mapping.strong_count() > 0);
        visits.push(Visit {
            mapping,
            record: record.clone(),
            _keeps_mapped: keeps_mapped,
        });
    });
    Some(record)
}

fn find_or_begin(bridge: &Bridge) -> Option<Arc<Record>> {
    find(bridge).or_else(|| {
        let record = begin(bridge.mapping.clone(), None)?;
        let mut threads = bridge.tracker.host_threads.lock();
        threads.retain(|record| record.strong_count() > 0);
        threads.push(Arc::downgrade(&record));
        Some(record)
    })
}

extern "C" fn thread_exits(_: *mut c_void) {
    // A destructor may call another plugin, and so add to the list while it is walked.
    let next = || with_visits(|all| all.last().map(|v| (v.mapping.clone(), v.record.clone())));
    while let Some((mapping, record)) = next() {
        if let Some(mapping) = mapping.upgrade() {
            mapping.bridge().tracker.clean(&record);
        }
        let is_done = |visit: &mut Visit| Arc::ptr_eq(&visit.record, &record);
        // Dropping a visit may unload its plugin, which must not happen inside `with_visits`.
        drop(with_visits(|all| {
            Vec::from_iter(all.extract_if(.., is_done))
        }));
    }
    HAS_EXITED.set(true);
    drop(with_visits(std::mem::take));
}

impl Tracker {
    /// Destroys the plugin's data on the host's threads, none of which can enter it again.
    pub fn release_host_threads(&self) {
        self.clean_host_threads();
        // Those destructors ran on this thread, and may have made thread-local data here. That
        // cannot wait for this thread's exit, by when the code may be unmapped. Nor could it go any
        // earlier, as each of those destructors may use it.
        self.clean_host_threads();
    }

    fn clean_host_threads(&self) {
        let threads = std::mem::take(&mut *self.host_threads.lock());
        for record in threads.iter().filter_map(Weak::upgrade) {
            self.clean(&record);
        }
    }

    /// The caller keeps the code mapped, and the record's thread is this one or is out of the
    /// plugin for good.
    fn clean(&self, record: &Record) {
        let _cleaning = record.cleaning.lock();
        for _ in 0..ROUNDS {
            let next = || record.destructors.lock().pop();
            while let Some((destructor, object)) = next() {
                // SAFETY: the plugin registered this pair, and it runs once. The object's thread
                // is still alive, as its exit waits for `cleaning`, and no longer uses the object.
                unsafe { destructor(object.0) };
            }
            let values = std::mem::take(&mut *record.values.lock());
            for (index, value) in values.into_iter().enumerate() {
                let destructor = self.keys.lock().get(index).copied().flatten();
                if let Some(destructor) = destructor.filter(|_| !value.0.is_null()) {
                    // SAFETY: as above; this is the destructor of the key that held the value.
                    unsafe { destructor(value.0) };
                }
            }
        }
    }
}

/// # Safety
/// `data` is the `abi::Host::data` of a plugin whose code is running.
unsafe fn bridge<'a>(data: *const c_void) -> &'a Bridge {
    // SAFETY: that is its bridge, which outlives the code.
    unsafe { &*data.cast() }
}

unsafe extern "C" fn at_thread_exit(
    data: *const c_void,
    destructor: Destructor,
    object: *mut c_void,
) -> c_int {
    // SAFETY: the plugin passes its host's data.
    if let Some(record) = find_or_begin(unsafe { bridge(data) }) {
        record
            .destructors
            .lock()
            .push((destructor, Pointer(object)));
    }
    0
}

unsafe extern "C" fn spawn(
    data: *const c_void,
    thread: *mut c_void,
    options: *const c_void,
    main: ThreadMain,
    argument: *mut c_void,
) -> c_int {
    // `pthread_exit` unwinds through the thread's first frame, so both must allow that.
    type Unwinding = unsafe extern "C-unwind" fn(*mut c_void) -> *mut c_void;
    type Start = (Arc<Mapping>, ThreadMain, *mut c_void);
    unsafe extern "C-unwind" fn run(start: *mut c_void) -> *mut c_void {
        // SAFETY: `spawn` gave this thread the box.
        let (mapping, main, argument) = *unsafe { Box::from_raw(start.cast::<Start>()) };
        drop(begin(Arc::downgrade(&mapping), Some(mapping)));
        // SAFETY: this is the call that the plugin asked for, and the visit keeps its code mapped.
        unsafe { std::mem::transmute::<ThreadMain, Unwinding>(main)(argument) }
    }
    // SAFETY: the plugin passes its host's data.
    let Some(mapping) = unsafe { bridge(data) }.mapping.upgrade() else {
        return libc::EAGAIN;
    };
    let start = Box::into_raw(Box::<Start>::new((mapping, main, argument)));
    // SAFETY: `thread` and `options` are the plugin's arguments to `pthread_create`. The two
    // function types differ only in what Rust may assume. On failure no thread owns the box.
    unsafe {
        let run = std::mem::transmute::<Unwinding, extern "C" fn(*mut c_void) -> *mut c_void>(run);
        let status = libc::pthread_create(thread.cast(), options.cast(), run, start.cast());
        if status != 0 {
            drop(Box::from_raw(start));
        }
        status
    }
}

unsafe extern "C" fn key_create(
    data: *const c_void,
    key: *mut c_uint,
    destructor: Option<Destructor>,
) -> c_int {
    // SAFETY: the plugin passes its host's data.
    let mut keys = unsafe { bridge(data) }.tracker.keys.lock();
    // SAFETY: `key` is the plugin's argument to `pthread_key_create`, which writes to it.
    unsafe { key.write(FIRST_KEY + keys.len() as c_uint) };
    keys.push(destructor);
    0
}

fn index(key: c_uint) -> Option<usize> {
    key.checked_sub(FIRST_KEY).map(|index| index as usize)
}

unsafe extern "C" fn key_delete(data: *const c_void, key: c_uint) -> c_int {
    // SAFETY: the plugin passes its host's data.
    let mut keys = unsafe { bridge(data) }.tracker.keys.lock();
    match index(key).map(|index| keys.get_mut(index)) {
        Some(Some(destructor)) => *destructor = None,
        Some(None) => return libc::EINVAL,
        // SAFETY: it is a real key, and this is the call that the plugin made.
        None => return unsafe { libc::pthread_key_delete(key) },
    }
    0
}

unsafe extern "C" fn key_get(data: *const c_void, key: c_uint) -> *mut c_void {
    let Some(index) = index(key) else {
        // SAFETY: it is a real key, and this is the call that the plugin made.
        return unsafe { libc::pthread_getspecific(key) };
    };
    // SAFETY: the plugin passes its host's data.
    let record = find(unsafe { bridge(data) });
    record
        .and_then(|record| record.values.lock().get(index).copied())
        .unwrap_or(NULL)
        .0
}

unsafe extern "C" fn key_set(data: *const c_void, key: c_uint, value: *const c_void) -> c_int {
    let Some(index) = index(key) else {
        // SAFETY: it is a real key, and this is the call that the plugin made.
        return unsafe { libc::pthread_setspecific(key, value) };
    };
    // SAFETY: the plugin passes its host's data.
    if let Some(record) = find_or_begin(unsafe { bridge(data) }) {
        let mut values = record.values.lock();
        let length = values.len().max(index + 1);
        values.resize(length, NULL);
        values[index] = Pointer(value.cast_mut());
    }
    0
}
