//! Keeps numbered copies of the durable state that a new version does not take over.

use crate::dispatch::generation::saved_state::{Dropped, SavedState, shortage};
use crate::dispatch::generation::{Generation, hooks};
use crate::model::error::LoadError;
use crate::model::state::StateTransfer;
use std::sync::Arc;

/// What a start has done with the state.
pub(super) struct Takeover {
    pub old: Option<Arc<Generation>>,
    pub transfer: StateTransfer,
    /// The values until now. For a state that is not among them, its checkpoint stands in.
    pub present: SavedState,
    pub dropped: Dropped,
}

/// Gives what to tell the operator, if there is anything.
pub(super) async fn keep_copies(
    new: &Arc<Generation>,
    takeover: Takeover,
) -> Result<Option<String>, LoadError> {
    let old_durable = takeover
        .old
        .as_ref()
        .map_or(&[][..], |old| &old.description().durable);
    if new.description().durable.is_empty() && old_durable.is_empty() && takeover.dropped.is_empty()
    {
        return Ok(None);
    }
    let keep = move |new: &Generation| {
        let told = takeover.keep(new).map_err(shortage)?;
        Ok((!told.is_empty()).then(|| told.join(". Also, ")))
    };
    let kept = hooks::run(new, keep).await;
    kept.map_err(|error| hooks::explain(new, "keeping a copy of its durable state", error))
}

impl Takeover {
    fn keep(&self, new: &Generation) -> std::io::Result<Vec<String>> {
        let (plugin, durable) = (new.resources(), &new.description().durable);
        let Some(checkpoints) = &plugin.checkpoints else {
            return Ok(Vec::new());
        };
        let mut told = Vec::new();
        let mut keep = |states: Vec<&String>, values: &SavedState, reason: &str| {
            let values = states
                .iter()
                .map(|state| (state.as_str(), values.value(state).map(|file| &**file)));
            let (name, number) = (
                &plugin.name,
                checkpoints.set_aside(values, reason, self.transfer)?,
            );
            told.extend(number.map(|number| {
                format!(
                    "its durable state is set aside as copy {number}, as {reason}; \
                     `replug reload {name} --restore-state {number}` puts it back"
                )
            }));
            std::io::Result::Ok(())
        };
        let old = self.old.as_ref().map(|old| old.description());
        // The old version has a value that never came from the checkpoint, which may be all that is left.
        let is_durable_again = |state: &&String| {
            old.is_some_and(|old| old.states.contains(state) && !old.durable.contains(state))
        };
        let again = durable.iter().filter(is_durable_again).collect();
        keep(
            again,
            &SavedState::default(),
            "a state became durable again, and this was its checkpoint",
        )?;
        let (all, present) = (Vec::from_iter(durable), &self.present);
        match self.transfer {
            StateTransfer::Carry | StateTransfer::CarryWhole => {
                keep(
                    self.dropped.states().collect(),
                    present,
                    &format!("a version {}", self.dropped),
                )?;
            }
            StateTransfer::FromBeforeUpdate => {
                keep(all, present, "the previous version could not read it")?
            }
            StateTransfer::FromCopy(number) => {
                keep(all, present, &format!("copy {number} was put back"))?
            }
            StateTransfer::Reset => keep(all, present, "the state was reset")?,
        }
        let gone = old
            .into_iter()
            .flat_map(|old| &old.durable)
            .filter(|state| !new.description().states.contains(state));
        told.extend(gone.map(|state| format!("it no longer has the durable state {state}, whose checkpoint stays for a version that does")));
        Ok(told)
    }
}
