//! What the handlers share.

use super::audit::Refusals;
use super::live::LivePages;
use super::stop::Stop;
use replug_core::{Consul, Replug};
use std::time::UNIX_EPOCH;
use tokio::sync::watch;

pub struct Api {
    pub(super) replug: Replug,
    pub(super) consul: Option<Consul>,
    /// Present under `replug dev` alone.
    pub(super) pages: Option<LivePages>,
    pub(super) stop: Stop,
    pub(super) refusals: Refusals,
    /// When this run began, in milliseconds. It tells its event ids from those of an earlier run.
    pub(super) boot: u128,
}

impl Api {
    pub fn new(
        replug: Replug,
        consul: Option<Consul>,
        pages: Option<LivePages>,
        stopping: watch::Receiver<bool>,
    ) -> Self {
        let boot = UNIX_EPOCH.elapsed().unwrap_or_default().as_millis();
        Self {
            replug,
            consul,
            pages,
            stop: Stop::new(stopping),
            refusals: Refusals::default(),
            boot,
        }
    }
}
