//! What travels with a call through every nested call: how deep it is, and when it began.

use parking_lot::Mutex;
use std::sync::atomic::{AtomicU64, Ordering};

/// Rises with each pause for a hand-over, in any plugin.
static EPOCH: AtomicU64 = AtomicU64::new(1);
static PAUSING: Mutex<()> = Mutex::new(());

const DEPTH_BITS: u32 = 16;
const HANDING_OVER: u64 = 1 << DEPTH_BITS;

/// Crosses the ABI as one number, which a plugin only hands back.
#[derive(Clone, Copy)]
pub(crate) struct Context(pub u64);

impl Context {
    /// For a call that is part of no other.
    #[inline]
    pub fn root() -> Self {
        Self(EPOCH.load(Ordering::SeqCst) << (DEPTH_BITS + 1))
    }

    /// Begins an epoch, and gives the context for the `#[init]` that runs in its pause. `pause`
    /// runs first, so every call that got past it belongs to an earlier epoch.
    pub(super) fn begin_epoch(pause: impl FnOnce(Self)) -> Self {
        let _alone = PAUSING.lock();
        let next = EPOCH.load(Ordering::SeqCst) + 1;
        let context = Self(next << (DEPTH_BITS + 1) | HANDING_OVER);
        pause(context);
        EPOCH.store(next, Ordering::SeqCst);
        context
    }

    /// For a request that a plugin made with `given`, which is 0 on a thread of its own.
    pub(super) fn nested(given: u64, most: usize) -> Option<Self> {
        let outer = if given == 0 { Self::root().0 } else { given };
        let depth = outer & (HANDING_OVER - 1);
        (depth < (most as u64).min(HANDING_OVER - 1)).then_some(Self(outer + 1))
    }

    pub(super) fn began_before(self, pause: Self) -> bool {
        self.0 >> (DEPTH_BITS + 1) < pause.0 >> (DEPTH_BITS + 1)
    }

    /// Whether this comes from the `#[init]` that `pause` is waiting for.
    pub(super) fn is_within(self, pause: Self) -> bool {
        self.0 >> DEPTH_BITS == pause.0 >> DEPTH_BITS
    }
}
