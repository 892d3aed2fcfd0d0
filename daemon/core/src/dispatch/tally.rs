//! A count of things under way, which can be waited on.

use tokio::sync::watch;

#[derive(Default)]
pub(super) struct Tally(watch::Sender<usize>);

/// One of them. Dropping it takes it off the count.
pub(super) struct Counted(watch::Sender<usize>);

impl Tally {
    pub fn add(&self) -> Counted {
        self.0.send_modify(|count| *count += 1);
        Counted(self.0.clone())
    }

    pub async fn none_left(&self) {
        let _ = self.0.subscribe().wait_for(|count| *count == 0).await;
    }

    /// Waits until it can be the only one.
    pub async fn add_alone(&self) -> Counted {
        let claim = |count: &mut usize| {
            let is_free = *count == 0;
            *count += usize::from(is_free);
            is_free
        };
        while !self.0.send_if_modified(claim) {
            self.none_left().await;
        }
        Counted(self.0.clone())
    }
}

impl Drop for Counted {
    fn drop(&mut self) {
        self.0.send_modify(|count| *count -= 1);
    }
}
