//! What one generation of a plugin can ask of the daemon.

use super::Slot;
use crate::board::Board;
use crate::runner::Host;
use replug_sdk::abi::{Op, Request, Status};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Weak};

/// The log's backlog is bounded in lines, so a line must be too.
const LONGEST_MESSAGE: usize = 8 << 10;

pub(crate) struct Link {
    pub slot: Arc<Slot>,
    pub board: Weak<Board>,
    pub generation: AtomicU64,
}

impl Link {
    /// Control characters are escaped, so that a plugin's text cannot forge a line of the log.
    fn log(&self, level: &[u8], message: &str) {
        let (plugin, generation) = (&*self.slot.name, self.generation.load(Ordering::Relaxed));
        let message = &message[..message.floor_char_boundary(LONGEST_MESSAGE)];
        let text = crate::text::one_line(message);
        macro_rules! log {
            ($level:ident) => {{
                tracing::$level!(target: "replug::plugin", plugin, generation, "{text}");
                stringify!($level)
            }};
        }
        let level = match level {
            b"ERROR" => log!(error),
            b"WARN" => log!(warn),
            b"DEBUG" => log!(debug),
            b"TRACE" => log!(trace),
            _ => log!(info),
        };
        self.slot.journal.add(level, generation, message);
    }
}

impl Host for Link {
    fn serve(&self, request: &Request<'_>, answer: &mut Vec<u8>) -> Status {
        let (name, payload) = (request.name.get(), request.payload.get());
        match request.op {
            Op::LOG => {
                self.log(name, &String::from_utf8_lossy(payload));
                Status::OK
            }
            _ => {
                answer.extend(b"this replug is too old for that request: upgrade it");
                Status::UNKNOWN
            }
        }
    }

    fn printed(&self, line: &str) {
        self.log(b"INFO", line);
    }

    fn crashed(&self, reason: &str) {
        self.slot.stats.crashes.fetch_add(1, Ordering::Relaxed);
        self.log(b"ERROR", &format!("crashed: {reason}"));
        if let Some(board) = self.board.upgrade() {
            board.crashed(&self.slot.name, reason);
        }
    }
}
