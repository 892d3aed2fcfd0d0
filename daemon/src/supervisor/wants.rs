//! Turns what the sources offer into what the reconciler is asked for, under the rules in force.

use super::sources::{Narrowed, Offer};
use crate::policy::{Placement, Policy};
use crate::reconciler::{Want, Wish};
use crate::store::{Sourced, Store};
use crate::trust::{Accepted, signature};
use crate::{Digest, Kind, Name, Snapshot};
use std::collections::{BTreeMap, HashMap};

/// One version of a plugin. Two are equal if they would build and run the same.
#[derive(Clone, Debug)]
pub(super) struct Version {
    pub sourced: Sourced,
    pub placement: Placement,
}

impl PartialEq for Version {
    fn eq(&self, other: &Self) -> bool {
        self.sourced.snapshot.revision() == other.sourced.snapshot.revision()
            && self.placement == other.placement
    }
}

type Verdicts = HashMap<(Name, Digest, Option<String>), Result<Accepted, String>>;

/// Applies one policy. It remembers its verdicts, so that an edit verifies one plugin, not all.
pub(super) struct Judge {
    pub policy: Policy,
    max_plugins: usize,
    verdicts: Verdicts,
}

impl Judge {
    pub fn new(policy: Policy, max_plugins: usize) -> Self {
        Self { policy, max_plugins, verdicts: Verdicts::new() }
    }

    /// A wish for each plugin, in the order of starting. Brings the store up to date on the way.
    pub fn decide(
        &mut self,
        offers: &mut BTreeMap<Name, Offer>,
        store: &mut Store,
    ) -> Vec<Wish<Version>> {
        let mut known = std::mem::take(&mut self.verdicts);
        let names: Vec<Name> = match &self.policy.trust.manifest {
            Some(manifest) => manifest.listed().iter().map(|listed| listed.name.clone()).collect(),
            None => offers.keys().cloned().collect(),
        };
        store.retain(|name| offers.contains_key(name) || self.policy.trust.is_required(name));
        // Those that have served keep their places when there are too many.
        let mut room = self.max_plugins.saturating_sub(store.last_good().len());
        let mut wishes = Vec::with_capacity(names.len());
        for name in names {
            let want = match offers.get_mut(&name) {
                None => Want::Refused("the manifest lists it, but no source has it".into()),
                Some(_) if !store.last_good().contains_key(&name) && !take_one(&mut room) => {
                    let most = self.max_plugins;
                    Want::Refused(format!(
                        "there are more than {most} plugins: remove some, or raise max-plugins"
                    ))
                }
                Some(offer) => self.want(&name, offer, store, &mut known),
            };
            let last_good = store.last_good().get(&name).cloned().and_then(|old| {
                let Accepted { snapshot, .. } =
                    self.check(&name, &old.snapshot, &mut known).ok()?;
                // If the rules now strip its lock file or its project, what was built with that is not vouched for.
                (snapshot.revision() == old.snapshot.revision()).then(|| self.version(&name, old))
            });
            wishes.push(Wish { name, want, last_good });
        }
        wishes
    }

    fn want(
        &mut self,
        name: &Name,
        offer: &mut Offer,
        store: &mut Store,
        known: &mut Verdicts,
    ) -> Want<Version> {
        let accepted = match &offer.found {
            Ok(snapshot) => self.check(name, snapshot, known),
            Err(reason) => {
                let core = offer.core.as_ref().filter(|_| self.policy.trust.verifies(name));
                match core.map(|core| self.check(name, core, known)) {
                    Some(Ok(accepted)) => Ok(accepted),
                    _ => return Want::Broken(reason.clone()),
                }
            }
        };
        let snapshot = match accepted {
            Ok(Accepted { signed_at: Some(time), snapshot }) if !offer.is_remembered => {
                match accept_time(name, &snapshot, time, store) {
                    Ok(()) => snapshot,
                    Err(reason) => return Want::Refused(reason),
                }
            }
            Ok(accepted) => accepted.snapshot,
            Err(reason) => return Want::Refused(reason),
        };
        let notice = match &offer.found {
            Ok(whole) if whole.digest() == snapshot.digest() => None,
            Ok(whole) => Some(super::notes::left_out(whole, &snapshot)),
            Err(reason) => {
                Some(format!("it is built without its project, as pinned or signed: {reason}"))
            }
        };
        offer.narrowed = notice.map(|notice| Narrowed { digest: snapshot.digest(), notice });
        let sourced =
            Sourced { snapshot, source: offer.source.clone(), place: offer.place.clone() };
        // The same version may have moved to another source, or been signed again.
        if store
            .last_good()
            .get(name)
            .is_some_and(|old| old.snapshot.revision() == sourced.snapshot.revision())
        {
            store.set(name, sourced.clone());
        }
        Want::Version(self.version(name, sourced))
    }

    fn check(
        &mut self,
        name: &Name,
        snapshot: &Snapshot,
        known: &mut Verdicts,
    ) -> Result<Accepted, String> {
        let key = (name.clone(), snapshot.revision(), snapshot.signature().map(String::from));
        let earlier = known.remove(&key);
        let judge = || earlier.unwrap_or_else(|| self.policy.trust.check(name, snapshot));
        self.verdicts.entry(key).or_insert_with(judge).clone()
    }

    fn version(&self, name: &Name, sourced: Sourced) -> Version {
        Version { placement: self.policy.placement(name, &sourced.source), sourced }
    }
}

fn accept_time(
    name: &Name,
    snapshot: &Snapshot,
    time: u64,
    store: &mut Store,
) -> Result<(), String> {
    if !signature::is_plausible(time) {
        return Err(format!(
            "its signature's timestamp {time} is in the future: mend the clock, and sign it again"
        ));
    }
    // A signature names an executable's file, which another folder could give another plugin name.
    let file = snapshot.stem().parse::<Name>().ok().filter(|_| snapshot.kind() == Kind::Executable);
    file.iter().chain([name]).try_for_each(|name| store.accept_signature(name, time)).map_err(
        |newest| {
            format!(
                "its signature (timestamp {time}) is older than the last one accepted ({newest}), \
                 so this is a downgrade: if it is meant, sign it again"
            )
        },
    )
}

fn take_one(room: &mut usize) -> bool {
    room.checked_sub(1).map(|left| *room = left).is_some()
}
