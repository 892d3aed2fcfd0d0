//! Watches a prefix with blocking queries. A plugin is reported as removed only once an outage, a
//! lost cluster and an ACL filter have been ruled out.

use super::Consul;
use super::backoff::Backoff;
use super::catalog::Catalog;
use super::client::Listed;
use super::error::{ConsulError, Result};
use super::floor::{self, Floor};
use crate::digest::Digest;
use crate::name::Name;
use crate::paths;
use crate::snapshot::Snapshot;
use crate::source::{Feed, Listing};
use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

/// A query that returns sooner than this with no change is followed by a pause, to avoid a busy
/// loop.
const MIN_QUERY_INTERVAL: Duration = Duration::from_millis(500);

pub(super) async fn run(consul: Consul, mut feed: Feed) {
    let has_last_good = !feed.take_last_good().is_empty();
    let mut watch = Watch {
        floor: Floor::new(feed.memo(), has_last_good),
        position: None,
        consul,
        feed,
        keys: BTreeSet::new(),
        fetched: BTreeMap::new(),
    };
    let (mut after, mut backoff) = (None, Backoff::new());
    loop {
        let started = Instant::now();
        match watch.query(after).await {
            Ok((index, has_changed)) => {
                after = Some(index);
                if has_changed || started.elapsed() > MIN_QUERY_INTERVAL {
                    backoff = Backoff::new();
                } else {
                    tokio::time::sleep(MIN_QUERY_INTERVAL).await;
                }
            }
            Err(error) => {
                // A proxy that cuts long polls is no outage if the plain query after it succeeds.
                let may_be_cut = after.is_some() && matches!(error, ConsulError::Down(_));
                if !may_be_cut {
                    watch.feed.unavailable(error.to_string());
                }
                // The next server to answer may have a different index, so the next query must not
                // block.
                after = None;
                backoff.wait().await;
            }
        }
    }
}

struct Watch {
    consul: Consul,
    feed: Feed,
    /// An empty listing is trusted only at a later index than this.
    floor: Floor,
    /// The index that was last reported in a listing.
    position: Option<u64>,
    keys: BTreeSet<String>,
    fetched: BTreeMap<Name, (Vec<Digest>, Snapshot)>,
}

impl Watch {
    /// Gives the index to block on next, and whether any key had changed.
    async fn query(&mut self, after: Option<u64>) -> Result<(u64, bool)> {
        let Consul {
            client,
            prefix,
            wait,
        } = &self.consul;
        let Listed { entries, index } = client
            .list(prefix.as_str(), after.map(|index| (index, *wait)))
            .await?;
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
        self.confirm_deletions(&keys).await?;
        if keys.is_empty() && index <= floor {
            // A new cluster's index will pass the floor in time, so from now on trust only a
            // listing with keys.
            self.floor.set(floor::NEVER).await;
            self.feed.unavailable(
                "Consul's index went backwards and the prefix is empty, as after a lost cluster: \
                 restore its keys, or write any key under it to accept what is there",
            );
            return Ok((index, false));
        }
        let mut listing = self
            .download(Catalog::new(&self.consul.prefix, entries, &self.feed))
            .await?;
        // For an empty prefix Consul returns the index of the whole store, which node reports
        // advance. Reporting that index would make each node report trigger the next.
        if has_changed || self.position.is_none() {
            self.position = Some(index);
        }
        listing.position = self.position;
        self.feed.listing(listing);
        self.floor
            .set(if keys.is_empty() { 0 } else { index })
            .await;
        self.keys = keys;
        Ok((index, has_changed))
    }

    /// Checks that keys missing from a listing are really deleted. Older servers silently leave out
    /// the keys that the token may not read.
    async fn confirm_deletions(&self, keys: &BTreeSet<String>) -> Result<()> {
        let prefix = self.consul.prefix.as_str();
        if keys.is_empty() {
            self.consul.check_readable(prefix).await?;
        }
        let mut plugins = BTreeSet::new();
        for key in self.keys.difference(keys) {
            let path = key
                .strip_prefix(prefix)
                .filter(|path| paths::is_inside(path));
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

    async fn download(&mut self, catalog: Catalog) -> Result<Listing> {
        let Catalog {
            plain: mut listing,
            pushed,
        } = catalog;
        self.fetched
            .retain(|name, (chunks, _)| pushed.get(name).is_some_and(|now| now.chunks == *chunks));
        for (name, release) in pushed {
            let fetched = match self.fetched.get(&name) {
                Some((_, snapshot)) => Ok(snapshot.clone()),
                None => self.consul.fetch(&name, &release, self.feed.limits()).await,
            };
            let found = match fetched {
                Ok(snapshot) => {
                    self.fetched
                        .insert(name.clone(), (release.chunks, snapshot.clone()));
                    Ok(snapshot)
                }
                Err(outage @ ConsulError::Down(_)) => return Err(outage),
                Err(unusable) => Err(unusable.to_string()),
            };
            listing.plugins.insert((*name).into(), found);
        }
        Ok(listing)
    }
}
