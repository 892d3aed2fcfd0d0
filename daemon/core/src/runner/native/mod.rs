//! Runs a plugin in the host's own process, on the caller's thread.
//!
//! A `library` is loaded from a sealed `image` in memory, and `reclaim` makes unloading it safe. A
//! worker uses the same parts in its own process.

pub(crate) mod debug;
pub(crate) mod image;
pub(crate) mod library;
mod reclaim;
pub(crate) mod static_tls;

use crate::model::error::{CallError, ErrorCode, LoadError};
use crate::model::limits::Bounds;
use crate::model::run_config::Isolation;
use crate::runner::interface::{Ending, Host, Instance, Launch, Link, Runner, Sink};
use crate::runner::tasks::{Carrier, Channel};
use arc_swap::ArcSwapOption;
use image::Image;
use library::{Library, lingering};
use replug_sdk::abi::{Op, Request, Status, tasks};
use replug_watcher::Name;
use std::any::Any;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock, Weak};
use tokio::runtime::Handle;

/// A library that bypasses the hooks can hold one of the process's 1,024 pthread keys for good.
const MAX_LINGERING_IN_ALL: usize = 512;

pub(super) struct InProcessRunner;

impl Runner for InProcessRunner {
    fn load(&self, launch: Launch) -> Result<Box<dyn Instance>, LoadError> {
        let image = launch.library()?;
        let Launch {
            name,
            host,
            traffic,
            limits,
            run_config,
            ..
        } = launch;
        if run_config.max_memory.is_some() || !run_config.env.is_empty() {
            return Err(LoadError::permanent(
                "max-memory and env need a process of the plugin's own: set its isolation to \
                 process",
            ));
        }
        if static_tls::size(&image).is_some() {
            return Err(LoadError::permanent(
                "it uses static thread-local storage (TLS), as allocators such as mimalloc \
                        do, and a process runs out of that after a few reloads: use process \
                        isolation",
            ));
        }
        let (own, all) = (lingering(Some(&name)), lingering(None));
        if own >= limits.max_lingering || all >= MAX_LINGERING_IN_ALL {
            return Err(LoadError::transient(format!(
                "{own} earlier versions of it ({all} of all plugins) are still in memory, because \
                 their threads or calls are running or their symbols are held: stop threads in #[shutdown], \
                 use process isolation, or raise max-lingering"
            )));
        }
        let first = open(&name, &image, host.clone(), traffic.clone())?;
        Ok(Box::new(InProcess {
            name,
            image,
            host,
            traffic,
            first,
            is_stopped: AtomicBool::new(false),
            loaded_again: ArcSwapOption::empty(),
        }))
    }
}

struct InProcess {
    name: Name,
    image: Arc<Image>,
    host: Arc<dyn Host>,
    traffic: Handle,
    /// It stays loaded for as long as this lives, so a call needs no guard for it.
    first: Opened,
    /// Whether `first` has been stopped.
    is_stopped: AtomicBool,
    loaded_again: ArcSwapOption<Opened>,
}

#[derive(Clone)]
struct Opened {
    library: Arc<Library>,
    channel: Arc<Channel>,
}

/// Takes the messages of tasks to a library by calling it.
struct Direct {
    library: Arc<Library>,
    traffic: Handle,
    is_start_due: AtomicBool,
}

impl Carrier for Arc<Direct> {
    fn send(&self, message: &Request<'_>) {
        self.library.invoke(message, &mut Vec::new());
        if !matches!(message.op, Op::BEGIN_CALL | Op::BEGIN_WEB)
            || self.is_start_due.swap(true, Ordering::AcqRel)
        {
            return;
        }
        let direct = self.clone();
        self.traffic.spawn(async move {
            // The other requests that are ready get to begin first.
            tokio::task::yield_now().await;
            direct.is_start_due.swap(false, Ordering::AcqRel);
            direct.send(&Request::new(Op::START, "", b""));
        });
    }
}

fn open(
    name: &Name,
    image: &Arc<Image>,
    host: Arc<dyn Host>,
    traffic: Handle,
) -> Result<Opened, LoadError> {
    let image = image.for_loading(name).map_err(image::cannot_copy)?;
    let options = library::Options {
        name: name.clone(),
        isolation: Isolation::InProcess,
        log_level: library::log_level(),
    };
    // The channel holds the library, so the library must not hold the channel.
    let own_channel = Arc::new(OnceLock::<Weak<Channel>>::new());
    let known_channel = own_channel.clone();
    let serve = Box::new(move |request: &Request<'_>, answer: &mut _| {
        if !tasks::is_message(request.op) {
            return host.serve(request, answer);
        }
        if let Some(channel) = known_channel.get().and_then(Weak::upgrade) {
            channel.receive(request);
        }
        Status::OK
    });
    let library = Arc::new(Library::open(image, options, serve)?);
    if !library.unwinds() {
        return Err(LoadError::permanent(
            "it was built with panic=abort, so a panic would end the host: build it with \
             panic=unwind, or use process isolation",
        ));
    }
    let channel = Channel::new(Arc::new(Direct {
        library: library.clone(),
        traffic,
        is_start_due: AtomicBool::new(false),
    }));
    own_channel.get_or_init(|| Arc::downgrade(&channel));
    Ok(Opened { library, channel })
}

impl InProcess {
    /// `None` while it is stopped.
    fn current(&self) -> Option<Opened> {
        if !self.is_stopped.load(Ordering::Acquire) {
            return Some(self.first.clone());
        }
        self.loaded_again.load().as_deref().cloned()
    }
}

fn stopped() -> CallError {
    CallError::new(ErrorCode::Unavailable, "it has been stopped")
}

impl Instance for InProcess {
    fn request(
        &self,
        request: &Request<'_>,
        _: Bounds,
        answer: &mut dyn Sink,
    ) -> Result<Status, CallError> {
        if !self.is_stopped.load(Ordering::Acquire) {
            return Ok(self.first.library.invoke(request, answer));
        }
        let opened = self.current().ok_or_else(stopped)?;
        Ok(opened.library.invoke(request, answer))
    }

    fn link(&self) -> Result<Option<Link>, CallError> {
        Ok(Some(Link {
            channel: self.current().ok_or_else(stopped)?.channel,
            in_use: None,
        }))
    }

    fn stop(&self) -> Ending {
        if let Some(opened) = self.current() {
            opened.channel.close(&stopped());
        }
        self.is_stopped.store(true, Ordering::Release);
        self.loaded_again.store(None);
        Box::pin(async {})
    }

    fn load_again(&self) -> Result<(), LoadError> {
        let opened = open(
            &self.name,
            &self.image,
            self.host.clone(),
            self.traffic.clone(),
        )?;
        self.loaded_again.store(Some(Arc::new(opened)));
        Ok(())
    }

    fn library(&self) -> Option<Arc<dyn Any + Send + Sync>> {
        Some(self.current()?.library)
    }
}
