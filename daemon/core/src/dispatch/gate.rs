//! The one generation that calls may enter, and the pause in which its state is handed over.
//!
//! A pause waits for the running calls, which may themselves be calling into the plugin. So it still
//! admits the nested calls of those that began before it, and holds the rest.

use super::generation::Generation;
use crate::model::context::Context;
use arc_swap::{ArcSwapOption, Guard};
use std::sync::{Arc, OnceLock, Weak};
use tokio::sync::{Mutex, OwnedMutexGuard, watch};
use tokio_util::sync::{CancellationToken, DropGuard};

#[derive(Default)]
pub(super) struct Gate {
    /// Empty while nothing serves, and during a pause.
    current: ArcSwapOption<Lease>,
    /// `current` is only changed while this is locked, so the two agree.
    state: watch::Sender<State>,
    handing_over: Arc<Mutex<()>>,
}

#[derive(Default)]
struct State {
    serving: Option<Occupant>,
    pause: Option<Pause>,
}

#[derive(Clone, Copy)]
struct Pause {
    began: Context,
    /// The context of the hooks of the version that it is for.
    start: Context,
}

struct Occupant {
    generation: Arc<Generation>,
    lease: Weak<Lease>,
    drained: CancellationToken,
}

/// The right to call a generation. Each call holds it; when the last one lets go, it has drained.
pub(super) struct Lease {
    pub generation: Arc<Generation>,
    /// Dropping this is what tells `Draining`.
    _held: DropGuard,
    /// The lease that a pause has put in its place, which must not drain before this one.
    next: OnceLock<Arc<Lease>>,
}

/// A generation that takes no new calls.
#[derive(Clone)]
pub(super) struct Draining {
    pub generation: Arc<Generation>,
    drained: CancellationToken,
}

/// A gate that has just been paused.
pub(super) struct Paused {
    /// The calls that were running.
    pub earlier: Draining,
    /// Those, and the nested calls that are admitted for as long as any call runs or this lives.
    pub all: Draining,
    _open: Arc<Lease>,
}

pub(super) enum Entry {
    Open(Arc<Lease>),
    /// Try again when this wakes.
    Paused(Wake),
    Closed,
    /// The caller is the very `#[init]` that the pause waits for.
    OwnPause,
}

pub(super) struct Wake(watch::Receiver<State>);

impl Gate {
    /// The quick way in, without a lock or a shared counter.
    #[inline]
    pub fn current(&self) -> Guard<Option<Arc<Lease>>> {
        self.current.load()
    }

    pub fn enter(&self, context: Context) -> Entry {
        if let Some(lease) = self.current.load_full() {
            return Entry::Open(lease);
        }
        let mut changes = self.state.subscribe();
        let state = changes.borrow_and_update();
        let lease = state
            .serving
            .as_ref()
            .and_then(|serving| serving.lease.upgrade());
        let pause = state.pause;
        drop(state);
        match (pause, lease) {
            (None, Some(lease)) => Entry::Open(lease),
            (None, None) => Entry::Closed,
            (Some(pause), Some(lease))
                if context.is_nested() && context.began_before(pause.began) =>
            {
                Entry::Open(lease)
            }
            (Some(pause), _) if context.is_within(pause.start) => Entry::OwnPause,
            (Some(_), _) => Entry::Paused(Wake(changes)),
        }
    }

    /// The generation that serves, also during a pause.
    pub fn serving(&self) -> Option<Arc<Generation>> {
        self.state
            .borrow()
            .serving
            .as_ref()
            .map(|serving| serving.generation.clone())
    }

    /// Makes `next` serve, or nothing, and ends any pause.
    pub fn swap(&self, next: Option<Arc<Generation>>) -> Option<Draining> {
        let mut old = None;
        self.state.send_modify(|state| {
            old = state.serving.as_ref().map(Occupant::draining);
            self.open(state, next);
        });
        old
    }

    /// Keeps other hand-overs from beginning for as long as the result lives.
    pub async fn reserve(&self) -> OwnedMutexGuard<()> {
        self.handing_over.clone().lock_owned().await
    }

    /// Holds new calls until [`Self::resume`] or [`Self::swap`], for the `start` with this context.
    /// It is called within [`Context::begin_epoch`], which gives `began`.
    pub fn pause(&self, began: Context, start: Context) -> Option<Paused> {
        let mut paused = None;
        self.state.send_modify(|state| {
            let Some(serving) = &state.serving else {
                return;
            };
            let (renewed, open) = Occupant::new(serving.generation.clone());
            if let Some(earlier) = serving.lease.upgrade() {
                earlier.next.get_or_init(|| open.clone());
            }
            paused = Some(Paused {
                earlier: serving.draining(),
                all: renewed.draining(),
                _open: open,
            });
            *state = State {
                serving: Some(renewed),
                pause: Some(Pause { began, start }),
            };
            self.current.store(None);
        });
        paused
    }

    /// Lets the paused generation serve again, unless that pause has ended.
    pub fn resume(&self, start: Context) {
        self.state.send_modify(|state| {
            if let Some(serving) = state
                .serving
                .as_ref()
                .filter(|_| state.pause.is_some_and(|now| now.start.is_within(start)))
            {
                match serving.lease.upgrade() {
                    Some(lease) => {
                        self.current.store(Some(lease));
                        state.pause = None;
                    }
                    None => self.open(state, Some(serving.generation.clone())),
                }
            }
        });
    }

    fn open(&self, state: &mut State, generation: Option<Arc<Generation>>) {
        let (serving, lease) = generation.map(Occupant::new).unzip();
        self.current.store(lease);
        *state = State {
            serving,
            pause: None,
        };
    }
}

impl Occupant {
    fn new(generation: Arc<Generation>) -> (Self, Arc<Lease>) {
        let drained = CancellationToken::new();
        let lease = Arc::new(Lease {
            generation: generation.clone(),
            _held: drained.clone().drop_guard(),
            next: OnceLock::new(),
        });
        (
            Self {
                generation,
                lease: Arc::downgrade(&lease),
                drained,
            },
            lease,
        )
    }

    fn draining(&self) -> Draining {
        Draining {
            generation: self.generation.clone(),
            drained: self.drained.clone(),
        }
    }
}

impl Wake {
    pub async fn wait(mut self) {
        let _ = self.0.changed().await;
    }
}

impl Draining {
    pub async fn drained(&self) {
        self.drained.cancelled().await;
    }
}
