//! One test's host behind the ABI: it answers requests as the test said, and records them.

use super::Call;
use crate::abi::{self, Op, Reply, Request, Status};
use crate::{Event, connection};
use serde_json::{Value, json};
use std::collections::BTreeMap;
use std::ffi::c_void;
use std::fs::{self, DirBuilder};
use std::io::ErrorKind;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::DirBuilderExt;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::PathBuf;
use std::sync::atomic::{AtomicU32, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

/// A request holds its own reference, so the test may end while another thread is asking.
static CURRENT: Mutex<Option<Arc<Session>>> = Mutex::new(None);

/// JSON, or the message of an error.
type Answer = Result<Vec<u8>, String>;
/// A closure of the test's. It runs with no lock held, as it may use the host itself.
pub(super) type Stub = Arc<dyn Fn(&[u8]) -> Answer + Send + Sync>;

pub(super) struct Session {
    pub data_dir: PathBuf,
    contents: Mutex<Contents>,
}

pub(super) struct Contents {
    pub settings: Vec<u8>,
    /// By `TARGET/COMMAND`.
    pub commands: BTreeMap<String, Stub>,
    pub responders: Vec<Responder>,
    pub calls: Vec<Call>,
    pub published: Vec<Event>,
}

#[derive(Clone)]
pub(super) struct Responder {
    pub topic: String,
    pub plugin: String,
    pub stub: Stub,
}

impl Session {
    /// Installs a new session as the host. The caller must hold the `HostLock`.
    #[inline]
    pub fn start() -> Arc<Self> {
        assert!(
            connection::host().is_none(),
            "a TestHost is for unit tests, not for a running plugin"
        );
        reset_states();
        let session = Arc::new(Self {
            data_dir: temporary_directory(),
            contents: Mutex::new(Contents {
                settings: b"{}".to_vec(),
                commands: BTreeMap::new(),
                responders: Vec::new(),
                calls: Vec::new(),
                published: Vec::new(),
            }),
        });
        *current() = Some(session.clone());
        connection::attach(&abi::Host {
            data: std::ptr::null(),
            invoke,
            hooks: None,
            log_level: 0,
        });
        session
    }

    #[inline]
    pub fn end(&self) {
        connection::detach();
        *current() = None;
        // A directory that cannot be deleted is no reason to fail the test.
        let _ = fs::remove_dir_all(&self.data_dir);
    }

    #[inline]
    pub fn lock(&self) -> MutexGuard<'_, Contents> {
        self.contents.lock().unwrap_or_else(PoisonError::into_inner)
    }

    #[inline]
    fn answer(&self, request: &Request<'_>) -> Answer {
        let (name, payload) = (
            String::from_utf8_lossy(request.name.get()),
            request.payload.get(),
        );
        match request.op {
            Op::HOST_CALL => self.call(&name, payload),
            Op::PUBLISH => self.publish(&name, payload).map(|()| Vec::new()),
            Op::COLLECT => self.collect(&name, payload),
            Op::SETTINGS => Ok(self.lock().settings.clone()),
            Op::DATA_DIR => Ok(self.data_dir.as_os_str().as_bytes().to_vec()),
            _ => Err("a TestHost does not answer this request".into()),
        }
    }

    #[inline]
    fn call(&self, name: &str, json: &[u8]) -> Answer {
        let (target, command) = name.split_once('/').unwrap_or((name, ""));
        let call = Call {
            target: target.into(),
            command: command.into(),
            arguments: parse(json)?,
        };
        self.lock().calls.push(call);
        let stub = self.lock().commands.get(name).cloned();
        let answer = match stub {
            Some(stub) => stub(json),
            None => Err(format!(
                "it has no answer: write `on_call({target:?}, {command:?}, ..)`"
            )),
        };
        answer.map_err(|message| format!("{target}.{command}: {message}"))
    }

    #[inline]
    fn publish(&self, topic: &str, json: &[u8]) -> Result<(), String> {
        let event = Event::new(topic, parse(json)?);
        self.lock().published.push(event);
        Ok(())
    }

    #[inline]
    fn collect(&self, topic: &str, json: &[u8]) -> Answer {
        self.publish(topic, json)?;
        let responders = self.lock().responders.clone();
        let mut responses = Vec::new();
        for Responder { plugin, stub, .. } in responders.iter().filter(|one| one.topic == topic) {
            responses.push(match stub(json) {
                Ok(result) => json!({ "plugin": plugin, "result": parse(&result)? }),
                Err(message) => json!({ "plugin": plugin, "error": { "message": message } }),
            });
        }
        Ok(Value::Array(responses).to_string().into_bytes())
    }
}

#[inline]
fn current() -> MutexGuard<'static, Option<Arc<Session>>> {
    CURRENT.lock().unwrap_or_else(PoisonError::into_inner)
}

#[inline]
extern "C" fn invoke(_: *const c_void, request: &Request<'_>, reply: &mut Reply<'_>) -> Status {
    let session = current().clone();
    let answer = match session {
        // Nothing may unwind through the ABI.
        Some(session) => catch_unwind(AssertUnwindSafe(|| session.answer(request)))
            .unwrap_or_else(|_| Err("the test's closure panicked".into())),
        None => Err("the TestHost has been dropped".into()),
    };
    let (status, bytes) = match answer {
        Ok(json) => (Status::OK, json),
        Err(message) => (Status::ERROR, message.into_bytes()),
    };
    reply.write(&bytes);
    status
}

#[inline]
fn parse(json: &[u8]) -> Result<Value, String> {
    serde_json::from_slice(json).map_err(|error| error.to_string())
}

/// Resets every `#[state]`. The wait for a state's lock has a timeout, as the test itself may hold
/// it.
#[inline]
fn reset_states() {
    let deadline = Instant::now() + Duration::from_secs(10);
    for (name, state) in crate::item::states() {
        while !state.clear() {
            assert!(
                Instant::now() < deadline,
                "cannot reset the state {name}: it stays locked"
            );
            std::thread::sleep(Duration::from_millis(1));
        }
    }
}

#[inline]
fn temporary_directory() -> PathBuf {
    static COUNT: AtomicU32 = AtomicU32::new(0);
    loop {
        let number = COUNT.fetch_add(1, Ordering::Relaxed);
        let name = format!("replug-test-host-{}-{number}", std::process::id());
        let path = std::env::temp_dir().join(name);
        match DirBuilder::new().mode(0o700).create(&path) {
            Ok(()) => return path,
            Err(error) if error.kind() == ErrorKind::AlreadyExists => {}
            Err(error) => panic!("cannot create {}: {error}", path.display()),
        }
    }
}
