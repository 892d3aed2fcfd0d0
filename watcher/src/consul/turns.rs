//! Gives each run of a `fleet` schedule to one node.
//!
//! A schedule has two keys. `run` names the last run that was taken, and is changed only by
//! check-and-set, so no run is taken twice whatever becomes of a node. `lock` is held by a session for
//! as long as that run lasts, so that the next does not overlap it. A node that is cut off loses its
//! session but may be running still, so `run` also says by when it must have timed out.

use super::client::Operation;
use super::error::{ConsulError, Result};
use super::session::Session;
use super::{Consul, release};
use crate::turns::{Due, Taking, Turn, Turns};
use serde::{Deserialize, Serialize};
use std::time::Duration;
use tokio::sync::oneshot;
use tokio::time::{sleep, timeout};

/// The shortest that Consul allows by default.
const SESSION_TTL: Duration = Duration::from_secs(10);
/// A run that cannot be taken within this time is left to the other nodes.
const MAX_TAKING: Duration = Duration::from_secs(10);
/// Nodes ask at different moments, so that most find the run taken and write nothing.
const MAX_JITTER_MS: u64 = 200;
/// A run that is taken further ahead than this was timed by a wrong clock.
const MAX_SKEW_MS: u64 = 300_000;

#[derive(Clone, Serialize, Deserialize)]
struct Record {
    /// When the run was due, in milliseconds since 1970.
    due: u64,
    node: String,
    /// Until it has ended: the time by which it will have timed out, in seconds since 1970.
    running_until: Option<u64>,
}

impl Turns for Consul {
    fn take(&self, due: Due) -> Taking<'_> {
        Box::pin(async move {
            sleep(Duration::from_millis(fastrand::u64(..MAX_JITTER_MS))).await;
            match timeout(MAX_TAKING, self.take_turn(&due)).await {
                Ok(turn) => turn.map_err(|error| error.to_string()),
                Err(_) => Err(format!("Consul has not answered within {MAX_TAKING:?}")),
            }
        })
    }
}

impl Consul {
    async fn take_turn(&self, due: &Due) -> Result<Turn> {
        let folder = self.prefix.schedule(&due.plugin, &due.job);
        let (run_key, lock_key) = (format!("{folder}run"), format!("{folder}lock"));
        let node = self.node.get().map_or("another node", |id| &id.node);
        let mut own: Option<(Session, Record)> = None;
        // A write that seems to fail may have lost only its reply, so the keys are read again.
        let outcome = loop {
            let (run, lock) =
                tokio::try_join!(self.client.get(&run_key), self.client.get(&lock_key))?;
            let holder = lock.and_then(|lock| lock.session);
            let last = run
                .as_ref()
                .map(|run| release::decode::<Record>(&run.key, &run.value));
            let last = last
                .transpose()
                .map_err(|error| ConsulError::Invalid(error.to_string()))?;
            let read_at = run.map_or(0, |run| run.modified);
            match (
                last,
                own.take_if(|(session, _)| holder.as_ref() == Some(&session.id)),
            ) {
                (_, Some((session, record))) => {
                    return Ok(self.hold(session, run_key, record, read_at));
                }
                (
                    Some(Record {
                        due: taken, node, ..
                    }),
                    _,
                ) if taken >= due.time => {
                    // Taking the run could repeat one, and saying nothing would hide that none is made.
                    let doubt = (taken > due.time + MAX_SKEW_MS).then(|| {
                        let ahead = (taken - due.time) / 1000;
                        format!(
                            "{node} has taken a run that is not due for {ahead} s by this clock: put \
                             the clocks right, and delete the key {run_key}"
                        )
                    });
                    break Turn::Theirs { node, doubt };
                }
                (Some(last), _) if last.running_until > Some(release::now()) => {
                    break Turn::StillRunning;
                }
                // The two reads may have fallen on either side of another node's write.
                _ if holder.is_some() || own.is_some() => break Turn::StillRunning,
                _ => {}
            }
            let name = format!("replug {node}: {}.{}", due.plugin, due.job);
            let session = Session::open(self, &name, SESSION_TTL).await?;
            let record = Record {
                due: due.time,
                node: node.to_owned(),
                running_until: Some(release::now() + (MAX_TAKING + due.timeout).as_secs() + 1),
            };
            let steps = [
                Operation::CheckAndSet(run_key.clone(), release::encode(&record), read_at),
                Operation::Lock(lock_key.clone(), session.id.clone()),
            ];
            match self.client.transact(&steps).await {
                Ok(Some(index)) => return Ok(self.hold(session, run_key, record, index)),
                Ok(None) | Err(ConsulError::Down(_)) => own = Some((session, record)),
                Err(error) => {
                    let _ = self.client.destroy_session(&session.id).await;
                    return Err(match error {
                        ConsulError::Denied(_) => ConsulError::Denied(format!("writing {folder}")),
                        other => other,
                    });
                }
            }
        };
        if let Some((session, _)) = own {
            let _ = self.client.destroy_session(&session.id).await;
        }
        Ok(outcome)
    }

    /// Renews the session until the turn is dropped, and then says that the run has ended.
    fn hold(&self, session: Session, key: String, record: Record, written_at: u64) -> Turn {
        let (client, (held, mut dropped)) = (self.client.clone(), oneshot::channel::<()>());
        tokio::spawn(async move {
            while timeout(session.ttl / 3, &mut dropped).await.is_err() {
                let _ = client.renew_session(&session.id).await;
            }
            // If these fail, the session expires and `running_until` passes.
            let ended = release::encode(&Record {
                running_until: None,
                ..record
            });
            let _ = client
                .transact(&[Operation::CheckAndSet(key, ended, written_at)])
                .await;
            let _ = client.destroy_session(&session.id).await;
        });
        Turn::Ours(Box::new(held))
    }
}
