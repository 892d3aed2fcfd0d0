//! Decides whether a snapshot may be built and loaded. This comes before cargo, as a build already
//! runs the plugin's code.

pub(crate) mod error;
pub(crate) mod manifest;
pub(crate) mod signature;

use error::TrustError;
use manifest::{Manifest, ManifestEntry};
use replug_watcher::{Digest, Name, Snapshot};
use signature::TrustedKey;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

pub(crate) type Validator = Arc<dyn Fn(&str, &Snapshot) -> Result<(), String> + Send + Sync>;

#[derive(Clone, Copy)]
pub(crate) struct Trust<'a> {
    pub keys: &'a [TrustedKey],
    pub manifest: Option<&'a Manifest>,
    pub validator: Option<&'a Validator>,
}

#[derive(Clone)]
pub(crate) struct Accepted {
    /// Without anything that the rules could not vouch for.
    pub snapshot: Snapshot,
    /// When it was signed, if signatures are required.
    pub signed_at: Option<u64>,
}

impl Trust<'_> {
    pub fn check(&self, name: &Name, snapshot: &Snapshot) -> Result<Accepted, TrustError> {
        let pinned = self
            .pin(name)
            .map(|pin| pinned_part(snapshot, pin))
            .transpose()?;
        let accepted = match (self.keys, pinned) {
            // A pin does not cover the lock file that a push adds.
            ([], Some(pinned)) => Accepted {
                snapshot: pinned.with_lock(None),
                signed_at: None,
            },
            ([], None) => Accepted {
                snapshot: snapshot.clone(),
                signed_at: None,
            },
            (keys, pinned) => {
                let (signed, signed_at) = signature::verify(snapshot, keys)?;
                let snapshot = match pinned {
                    None => signed,
                    Some(pinned) if pinned.digest() == signed.digest() => signed,
                    Some(pinned) if pinned.digest() == signed.core().digest() => signed.core(),
                    Some(_) => return Err(TrustError::SignedInPart),
                };
                Accepted {
                    snapshot,
                    signed_at: Some(signed_at),
                }
            }
        };
        if let Some(validator) = self.validator {
            let verdict = catch_unwind(AssertUnwindSafe(|| validator(name, &accepted.snapshot)));
            let verdict =
                verdict.unwrap_or_else(|_| Err("the host's validation hook panicked".into()));
            verdict.map_err(TrustError::Vetoed)?;
        }
        Ok(accepted)
    }

    /// Whether the plugin needs a signature or has a pin.
    pub fn verifies(&self, name: &Name) -> bool {
        !self.keys.is_empty() || self.pin(name).is_some()
    }

    pub fn is_required(&self, name: &Name) -> bool {
        self.entry(name).is_some_and(|entry| entry.is_required)
    }

    fn pin(&self, name: &Name) -> Option<Digest> {
        self.entry(name)?.pin
    }

    fn entry(&self, name: &Name) -> Option<&ManifestEntry> {
        self.manifest?.get(name)
    }
}

/// All of `snapshot`, or its core, whichever `pin` names.
fn pinned_part(snapshot: &Snapshot, pin: Digest) -> Result<Snapshot, TrustError> {
    if pin == snapshot.digest() {
        return Ok(snapshot.clone());
    }
    let core = snapshot.core();
    let with_omitted = core.clone().with_lock(None).signed_content_with_omitted();
    if pin == core.digest() || with_omitted.map(Digest::of) == Some(pin) {
        return Ok(core);
    }
    Err(TrustError::WrongPin {
        digest: snapshot.digest(),
        pin,
    })
}
