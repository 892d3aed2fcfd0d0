//! Follows a prefix with blocking queries. It removes nothing unless it is sure.

use super::Consul;
use super::catalog::Catalog;
use super::client::{ConsulError, Listed, Result};
use crate::{Digest, Feed, Listing, Name, Snapshot, paths};
use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

/// An answer with no news that comes sooner than this is followed by a pause.
const TOO_SOON: Duration = Duration::from_millis(500);

/// Delays that double after each failure. Each is random within its upper half, so that a fleet
/// does not come back all at once.
pub(super) struct Backoff(Duration);

impl Backoff {
    const FIRST: Duration = Duration::from_millis(250);
    const LONGEST: Duration = Duration::from_secs(15);

    pub fn new() -> Self {
        Self(Self::FIRST)
    }

    pub async fn wait(&mut self) {
        let delay = self.0.mul_f64(0.5 + fastrand::f64() / 2.0);
        self.0 = (self.0 * 2).min(Self::LONGEST);
        tokio::time::sleep(delay).await;
    }
}

pub(super) async fn run(consul: Consul, feed: Feed) {
    let mut watch = Watch {
        floor: feed
            .recall()
            .and_then(|floor| floor.trim().parse().ok())
            .unwrap_or(0),
        position: None,
        consul,
        feed,
        keys: BTreeSet::new(),
        fetched: BTreeMap::new(),
    };
    let (mut after, mut backoff) = (None, Backoff::new());
    loop {
        let asked = Instant::now();
        match watch.look(after).await {
            Ok((index, has_news)) => {
                after = Some(index);
                if has_news || asked.elapsed() > TOO_SOON {
                    backoff = Backoff::new();
                } else {
                    tokio::time::sleep(TOO_SOON).await;
                }
            }
            Err(error) => {
                // A proxy that cuts long polls is no outage if the plain query after it succeeds.
                let may_be_cut = after.is_some() && matches!(error, ConsulError::Down(_));
                if !may_be_cut {
                    watch.feed.unavailable(error.to_string());
                }
                // Whoever answers next may count from another index, so do not block on this one.
                after = None;
                backoff.wait().await;
            }
        }
    }
}

struct Watch {
    consul: Consul,
    feed: Feed,
    /// An empty prefix is believed only at a later index than this, the last at which it had keys.
    floor: u64,
    position: Option<u64>,
    keys: BTreeSet<String>,
    fetched: BTreeMap<Name, (Vec<Digest>, Snapshot)>,
}

impl Watch {
    /// Gives the index to block on next, and whether any key had changed.
    async fn look(&mut self, after: Option<u64>) -> Result<(u64, bool)> {
        let Consul {
            client,
            prefix,
            wait,
        } = &self.consul;
        let Listed { entries, index } = client
            .list(prefix.as_str(), after.map(|index| (index, *wait)))
            .await?;
        let keys = BTreeSet::from_iter(entries.iter().map(|entry| entry.key.clone()));
        let has_news = keys != self.keys || (index != self.floor && !keys.is_empty());
        self.confirm_deletions(&keys).await?;
        if keys.is_empty() && index <= self.floor {
            // However far the index climbs from here, only a key shows that this is the same data.
            self.set_floor(u64::MAX);
            self.feed.unavailable(
                "Consul's index went backwards and the prefix is empty, as after a lost cluster: \
                 restore its keys, or write any key under it to accept what is there",
            );
            return Ok((index, false));
        }
        let mut listing = self
            .download(Catalog::new(&self.consul.prefix, entries, &self.feed))
            .await?;
        // An empty prefix has the index of all keys, reports included. Passing that on would make
        // each report cause the next.
        if has_news || self.position.is_none() {
            self.position = Some(index);
        }
        listing.position = self.position;
        self.feed.listing(listing);
        self.set_floor(if keys.is_empty() { 0 } else { index });
        self.keys = keys;
        Ok((index, has_news))
    }

    /// Older servers leave out what the token may not read, and do not say so.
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
            if path.is_some_and(|path| plugins.insert(path.split('/').next()))
                && self.consul.client.get(key).await?.is_some()
            {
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

    fn set_floor(&mut self, floor: u64) {
        if std::mem::replace(&mut self.floor, floor) != floor {
            self.feed.remember(&floor.to_string());
        }
    }
}
