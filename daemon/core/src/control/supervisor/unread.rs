//! Keeps trying to read the last good versions that could not be read at the start.

use super::Supervisor;
use super::inbox::SupervisorMessage;
use std::time::Duration;

const INTERVAL: Duration = Duration::from_secs(2);

impl Supervisor {
    pub(super) fn schedule_unread(&self) {
        if self.data_dir.has_unread() {
            tokio::spawn(
                self.inbox
                    .send_after(INTERVAL, SupervisorMessage::UnreadDue),
            );
        }
    }

    pub(super) fn read_unread(&mut self) {
        if self.data_dir.read_unread() {
            // The sources have reported without knowing of these versions, so an empty mount point
            // may have passed for an empty source. They must look again before anything is erased.
            self.sources.stop();
            self.apply_rules();
        }
        self.schedule_unread();
    }
}
