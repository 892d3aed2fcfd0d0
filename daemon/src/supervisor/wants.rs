//! Turns what the sources offer into what the reconciler is asked for.

use super::sources::Offer;
use crate::reconciler::Want;
use crate::store::Sourced;
use crate::{Limits, Name};
use std::collections::BTreeMap;

/// One version of a plugin. Two are equal if they would build and run the same.
#[derive(Clone, Debug)]
pub(super) struct Version {
    pub sourced: Sourced,
}

impl Version {
    pub fn new(sourced: Sourced) -> Self {
        Self { sourced }
    }
}

impl PartialEq for Version {
    fn eq(&self, other: &Self) -> bool {
        self.sourced.snapshot.revision() == other.sourced.snapshot.revision()
    }
}

/// `has_served` picks the plugins that keep their place when there are too many.
pub(super) fn decide(
    offers: &BTreeMap<Name, Offer>,
    limits: &Limits,
    has_served: impl Fn(&Name) -> bool,
) -> BTreeMap<Name, Want<Version>> {
    let (mut ranked, newcomers): (Vec<_>, Vec<_>) =
        offers.iter().partition(|(name, _)| has_served(name));
    ranked.extend(newcomers);
    let most = limits.max_plugins;
    let want = |rank, offer: &Offer| match offer.found.clone() {
        _ if rank >= most => Want::Refused(format!(
            "there are more than {most} plugins: remove some, or raise max-plugins"
        )),
        Err(reason) => Want::Broken(reason),
        Ok(snapshot) => Want::Version(Version::new(Sourced {
            snapshot,
            source: offer.source.clone(),
            place: offer.place.clone(),
        })),
    };
    let ranked = ranked.into_iter().enumerate();
    ranked.map(|(rank, (name, offer))| (name.clone(), want(rank, offer))).collect()
}
