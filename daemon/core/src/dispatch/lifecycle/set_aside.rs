//! Keeps a numbered copy of the durable state that a new version does not take over.

use crate::dispatch::generation::saved_state::{SavedState, shortage};
use crate::dispatch::generation::{Generation, hooks};
use crate::model::error::LoadError;
use crate::model::state::StateTransfer;
use crate::telemetry::log::LogLevel;
use std::collections::BTreeMap;
use std::sync::Arc;

/// Which states are to be kept, and why.
pub(super) struct SetAside {
    states: Vec<String>,
    reason: String,
    transfer: StateTransfer,
}

impl SetAside {
    /// For a start with this `transfer`, in which `new` has `dropped` something of these states.
    pub fn after(
        new: &Generation,
        transfer: StateTransfer,
        dropped: &BTreeMap<String, String>,
    ) -> Option<Self> {
        let durable = new.description().durable.clone();
        let (states, reason) = match transfer {
            StateTransfer::Carry | StateTransfer::CarryWhole => (
                dropped.keys().cloned().collect(),
                format!("a version did not keep {}", in_words(dropped)),
            ),
            StateTransfer::FromBeforeUpdate => {
                (durable, "the previous version could not read it".into())
            }
            StateTransfer::FromCopy(number) => (durable, format!("copy {number} was put back")),
            StateTransfer::Reset => (durable, "the state was reset".into()),
        };
        (!states.is_empty()).then_some(Self {
            states,
            reason,
            transfer,
        })
    }

    /// Keeps the `present` values, or the checkpoints of those that it lacks. Gives what to tell the
    /// operator, unless there was nothing to keep.
    pub async fn keep(
        self,
        new: &Arc<Generation>,
        present: SavedState,
    ) -> Result<Option<String>, LoadError> {
        let keep = move |new: &Generation| {
            let (plugin, reason) = (new.resources(), &self.reason);
            let Some(checkpoints) = &plugin.checkpoints else {
                return Ok(None);
            };
            let values = self
                .states
                .iter()
                .map(|state| (state.as_str(), present.value(state).map(|file| &**file)));
            let Some(number) = checkpoints
                .set_aside(values, reason, self.transfer)
                .map_err(shortage)?
            else {
                return Ok(None);
            };
            let name = &plugin.name;
            let message = format!(
                "its durable state is set aside as copy {number}, as {reason}; \
                 `replug reload {name} --restore-state {number}` puts it back"
            );
            new.host().log(LogLevel::Warn, None, &message);
            Ok(Some(message))
        };
        let kept = hooks::run(new, keep).await;
        kept.map_err(|error| hooks::explain(new, "keeping a copy of its durable state", error))
    }
}

/// What has been dropped, given that of each state.
pub(super) fn in_words(dropped: &BTreeMap<String, String>) -> String {
    let each = dropped
        .iter()
        .map(|(state, what)| format!("{what} of {state}"));
    Vec::from_iter(each).join("; ")
}
