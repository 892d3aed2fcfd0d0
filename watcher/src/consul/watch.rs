//! Watches a prefix with blocking queries. A plugin is reported as removed only once an outage, a
//! lost cluster and an ACL filter have been ruled out.

use super::Consul;
use super::backoff::Backoff;
use super::catalog::Catalog;
use super::client::Listed;
use super::error::{ConsulError, Result};
use super::floor::{self, Floor};
use super::offers::{Offer, Offers};
use super::release::Release;
use super::rollout::Stage;
use crate::digest::Digest;
use crate::name::Name;
use crate::paths;
use crate::rollout::Terms;
use crate::snapshot::Snapshot;
use crate::source::{Feed, Found, Listing};
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

/// A query that returns sooner than this with no change is followed by a pause, to avoid a busy
/// loop.
const MIN_QUERY_INTERVAL: Duration = Duration::from_millis(500);

pub(super) async fn run(consul: Consul, mut feed: Feed) {
    let last_good = feed.take_last_good();
    let has_last_good = !last_good.is_empty();
    let held = last_good.into_iter().filter_map(|(place, snapshot)| {
        Some((
            place.parse().ok()?,
            Held {
                chunks: None,
                snapshot,
            },
        ))
    });
    let offers = Arc::new(Offers::new(feed.clone()));
    let watch = Watch {
        floor: Floor::new(feed.memo(), has_last_good),
        position: None,
        losses: consul.continuity.losses(),
        consul,
        feed,
        offers: offers.clone(),
        keys: BTreeSet::new(),
        held: held.collect(),
        held_candidates: BTreeMap::new(),
    };
    tokio::join!(watch.follow(), offers.withdraw_at_deadlines());
}

struct Watch {
    consul: Consul,
    /// For its limits and folders. All reports go through `offers`.
    feed: Feed,
    offers: Arc<Offers>,
    /// An empty listing is trusted only at a later index than this.
    floor: Floor,
    /// The index that was last reported in a listing.
    position: Option<u64>,
    keys: BTreeSet<String>,
    /// How often Consul had been seen to lose data, when `keys` were listed.
    losses: u64,
    held: BTreeMap<Name, Held>,
    held_candidates: BTreeMap<Name, Held>,
}

/// The newest stable version of a pushed plugin that this node has, or its candidate.
struct Held {
    /// What it was made from, unless it is a last good version from before a restart.
    chunks: Option<Vec<Digest>>,
    snapshot: Snapshot,
}

impl Held {
    fn of(release: &Release, snapshot: &Snapshot) -> Self {
        Self {
            chunks: Some(release.chunks.clone()),
            snapshot: snapshot.clone(),
        }
    }

    fn is(&self, release: &Release) -> bool {
        self.chunks.as_ref() == Some(&release.chunks) && self.snapshot.digest() == release.digest
    }
}

impl Watch {
    async fn follow(mut self) {
        let (mut after, mut backoff) = (None, Backoff::new());
        loop {
            let started = Instant::now();
            match self.query(after).await {
                Ok((index, has_changed)) => {
                    (after, backoff) = (Some(index), Backoff::new());
                    if !has_changed && started.elapsed() < MIN_QUERY_INTERVAL {
                        tokio::time::sleep(MIN_QUERY_INTERVAL).await;
                    }
                }
                Err(error) => {
                    // A proxy that cuts long polls is no outage if the plain query after it succeeds.
                    let may_be_cut = after.is_some() && matches!(error, ConsulError::Down(_));
                    if !may_be_cut {
                        self.offers.unavailable(error.to_string());
                    }
                    // The next server to answer may have a different index, so the next query must
                    // not block.
                    after = None;
                    backoff.wait().await;
                }
            }
        }
    }

    /// Gives the index to block on next, and whether any key had changed.
    async fn query(&mut self, after: Option<u64>) -> Result<(u64, bool)> {
        let (Listed { entries, index }, losses) = self.list(after).await?;
        let keys = BTreeSet::from_iter(entries.iter().map(|entry| entry.key.clone()));
        let floor = match self.floor.get().await {
            Ok(floor) => floor,
            Err(_) if !keys.is_empty() => floor::NEVER,
            Err(reason) => {
                return Err(ConsulError::Invalid(format!(
                    "the prefix is empty, and a lost cluster cannot be ruled out ({reason}): \
                     restore its keys, or write any key under it to accept what is there"
                )));
            }
        };
        let has_changed = keys != self.keys || (index != floor && !keys.is_empty());
        let is_lost = keys.is_empty() && self.may_have_lost_keys(floor).await?;
        self.confirm_deletions(&keys).await?;
        if is_lost {
            // A new cluster's index will pass the floor in time, so from now on trust only a
            // listing with keys.
            self.floor.set(floor::NEVER).await;
            self.offers.unavailable(
                "the prefix is empty, and Consul's index went backwards or this node's session \
                 vanished, as after a lost cluster: restore its keys, or write any key under it \
                 to accept what is there",
            );
            return Ok((index, false));
        }
        let catalog = self.consul.catalog(entries, &self.feed).await?;
        let (mut listing, offers) = self.download(catalog).await?;
        // For an empty prefix Consul returns the index of the whole store, which node reports
        // advance. Reporting that index would make each node report trigger the next.
        if has_changed || self.position.is_none() {
            self.position = Some(index);
        }
        listing.position = self.position;
        self.offers.listing(listing, offers);
        self.floor
            .set(if keys.is_empty() { 0 } else { index })
            .await;
        (self.keys, self.losses) = (keys, losses);
        Ok((index, has_changed))
    }

    /// Lists the prefix, and gives the count of losses from before that. The reporter can cut a
    /// blocking query short.
    async fn list(&self, after: Option<u64>) -> Result<(Listed, u64)> {
        let Consul {
            client,
            prefix,
            wait,
            continuity,
            ..
        } = &self.consul;
        if let Some(index) = after {
            let losses = continuity.losses();
            tokio::select! {
                biased;
                () = continuity.listing_requested() => {}
                listed = client.list(prefix.as_str(), Some((index, *wait))) => return Ok((listed?, losses)),
            }
        }
        let losses = continuity.losses();
        Ok((client.list(prefix.as_str(), None).await?, losses))
    }

    /// Whether the prefix may be empty for another reason than that its keys were deleted.
    async fn may_have_lost_keys(&self, floor: u64) -> Result<bool> {
        let Consul {
            client,
            prefix,
            continuity,
            ..
        } = &self.consul;
        // The listing's own index will not do. A recursive delete above the prefix leaves its
        // tombstone out of sight, so that index stays at an older one. The store's always advances.
        if self.consul.check_readable(prefix.as_str()).await? <= floor {
            return Ok(true);
        }
        // There were no keys to lose.
        if floor == 0 {
            return Ok(false);
        }
        // Another cluster may have a higher index, but it does not know this node's session.
        if let Some(session) = continuity.unexpired_session()
            && !client.renew_session(&session).await?
        {
            return Ok(true);
        }
        Ok(continuity.losses() != self.losses)
    }

    /// Checks that keys missing from a listing are really deleted. Older servers silently leave out
    /// the keys that the token may not read.
    async fn confirm_deletions(&self, keys: &BTreeSet<String>) -> Result<()> {
        let prefix = self.consul.prefix.as_str();
        let mut plugins = BTreeSet::new();
        for key in self.keys.difference(keys) {
            // Consul 1.21.5 refuses to be asked about a key with `..` anywhere in it.
            let path = key
                .strip_prefix(prefix)
                .filter(|path| paths::is_inside(path) && !key.contains(".."));
            let Some(path) = path else { continue };
            // One key of each plugin is enough.
            let is_first_of_plugin = plugins.insert(path.split('/').next());
            if is_first_of_plugin && self.consul.client.get(key).await?.is_some() {
                return Err(ConsulError::Down(format!(
                    "{key} was missing from a listing"
                )));
            }
        }
        Ok(())
    }

    /// Gives the stable versions, and the candidates that this node is to try.
    async fn download(&mut self, catalog: Catalog) -> Result<(Listing, Vec<Offer>)> {
        let Catalog {
            plain: mut listing,
            pushed,
            rollouts,
            ..
        } = catalog;
        self.held.retain(|name, _| pushed.contains_key(name));
        for (name, release) in pushed {
            let found = self.fetch(&name, &release).await?;
            if let Ok(snapshot) = &found {
                self.held.insert(name.clone(), Held::of(&release, snapshot));
            }
            listing.plugins.insert((*name).into(), found);
            if !release.together.is_empty() {
                let together = release.together.into_keys().collect();
                listing.terms.insert(
                    (*name).into(),
                    Terms {
                        together,
                        trial: None,
                    },
                );
            }
        }
        let (mut offers, mut held_candidates) = (Vec::new(), BTreeMap::new());
        for rollout in rollouts.into_values().flatten() {
            let own = self.consul.node.get();
            let is_chosen = own.is_some_and(|own| rollout.plan.canaries.contains(own));
            if !is_chosen || rollout.stage() != Stage::Running {
                continue;
            }
            let mut candidates = Vec::new();
            for (name, candidate) in &rollout.candidates {
                let release = &candidate.release;
                let found = self.fetch(name, release).await?;
                if let Ok(snapshot) = &found {
                    held_candidates.insert(name.clone(), Held::of(release, snapshot));
                }
                let terms = Terms {
                    together: release.together.keys().cloned().collect(),
                    trial: Some(rollout.trial(candidate)),
                };
                candidates.push((name.clone(), found, terms));
            }
            offers.push(Offer {
                plan: rollout.plan,
                candidates,
            });
        }
        self.held_candidates = held_candidates;
        Ok((listing, offers))
    }

    /// Downloads what this node lacks of a release. Only an outage is an error.
    async fn fetch(&self, name: &Name, release: &Release) -> Result<Found> {
        let held = [self.held.get(name), self.held_candidates.get(name)];
        if let Some(same) = held.iter().flatten().find(|held| held.is(release)) {
            return Ok(Ok(same.snapshot.clone()));
        }
        let older = held[0].map(|held| &held.snapshot);
        let limits = self.feed.limits();
        match self
            .consul
            .fetch_missing(name, release, limits, older)
            .await
        {
            Err(outage @ ConsulError::Down(_)) => Err(outage),
            fetched => Ok(fetched.map_err(|unusable| unusable.to_string())),
        }
    }
}
