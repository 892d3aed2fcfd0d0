//! Sends the `log` crate's records to the host.

use crate::abi::Op;
use log::{LevelFilter, Log, Metadata, Record};

struct ToHost;

pub(crate) fn install(level: u32) {
    if log::set_logger(&ToHost).is_ok() {
        let filter = LevelFilter::iter().nth(level as usize);
        log::set_max_level(filter.unwrap_or(LevelFilter::Trace));
    }
}

impl Log for ToHost {
    fn enabled(&self, metadata: &Metadata<'_>) -> bool {
        metadata.level() <= log::max_level()
    }

    fn log(&self, record: &Record<'_>) {
        let text = record.args().to_string();
        // A message that cannot be logged has nowhere else to go.
        let _ = crate::link::ask(Op::LOG, record.level().as_str(), text.as_bytes());
    }

    fn flush(&self) {}
}
