//! Passes a streamed response on from its task, as fast as the client reads it, and ends it when its
//! version is to go.

use super::body::{BodySender, WebBody};
use super::outcome;
use super::upload::Upload;
use super::websocket::{self, Frames};
use crate::dispatch::routes::ROUTER;
use crate::dispatch::tasks::Work;
use crate::model::context::Context;
use crate::model::error::{CallError, ErrorCode};
use bytes::Bytes;
use http::{HeaderMap, StatusCode, header};
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;
use tokio::time::{sleep, timeout};

/// What a stream gets to come to an end by itself, where it cannot be ended cleanly at any point.
const LAST_CHANCE: Duration = Duration::from_secs(2);

pub(super) struct Download {
    pub work: Work,
    pub upload: Option<Upload>,
    pub kind: Kind,
    pub context: Context,
    /// The request, as the log names it.
    pub label: String,
}

/// What a response is, which decides how it can be ended.
pub(super) enum Kind {
    /// A client drops an event that is incomplete, and connects again.
    Events,
    WebSocket(Frames),
    /// With the bytes that are still to come, if that is known. It is broken off rather than ended, as
    /// its client would take a part for the whole.
    Other(Option<u64>),
}

impl Kind {
    pub fn of(status: StatusCode, headers: &HeaderMap, length: Option<u64>) -> Self {
        let starts_with = |name, start: &str| {
            let value = headers
                .get(name)
                .and_then(|value| value.as_bytes().get(..start.len()));
            value.is_some_and(|value| value.eq_ignore_ascii_case(start.as_bytes()))
        };
        let is_plain = length.is_none() && !headers.contains_key(header::CONTENT_ENCODING);
        match status {
            StatusCode::SWITCHING_PROTOCOLS if starts_with(header::UPGRADE, "websocket") => {
                Self::WebSocket(Frames::default())
            }
            StatusCode::SWITCHING_PROTOCOLS => Self::Other(None),
            _ if is_plain && starts_with(header::CONTENT_TYPE, "text/event-stream") => Self::Events,
            _ => Self::Other(length),
        }
    }

    fn length(&self) -> Option<u64> {
        match self {
            Self::Other(length) => *length,
            Self::Events | Self::WebSocket(_) => None,
        }
    }
}

impl Download {
    pub fn start(self) -> WebBody {
        let (sender, body) = WebBody::stream(self.kind.length());
        let generation = self.work.generation().clone();
        let runtime = generation.resources().environment.traffic.clone();
        generation
            .resources()
            .recorder
            .streams
            .fetch_add(1, Relaxed);
        let counted = scopeguard::guard(generation, |generation| {
            generation
                .resources()
                .recorder
                .streams
                .fetch_sub(1, Relaxed);
        });
        runtime.spawn(async move {
            self.run(sender).await;
            drop(counted);
        });
        body
    }

    async fn run(mut self, sender: BodySender) {
        let generation = self.work.generation().clone();
        let (ending, bounds) = (generation.requests().ending(), generation.bounds());
        let extra_time = match self.kind {
            Kind::Events | Kind::WebSocket(_) => Duration::ZERO,
            // It is an ordinary response, and has the time that a call would.
            Kind::Other(Some(length)) if length <= bounds.max_size as u64 => bounds.timeout,
            Kind::Other(_) => LAST_CHANCE,
        };
        let is_due = async {
            ending.cancelled().await;
            sleep(extra_time).await;
        };
        let outcome = tokio::select! {
            biased;
            () = is_due => self.end(&sender).await,
            outcome = self.pass_on(&sender) => outcome,
            () = sender.parts.closed() => return,
        };
        if let Err(error) = &outcome {
            outcome::log_failure(&generation, self.context, &self.label, error);
            let is_restart = error.code == ErrorCode::Unavailable;
            if !is_restart {
                // Its head has been counted as a success, which alone would let a canary pass.
                let _ = generation
                    .recorder()
                    .handler(ROUTER)
                    .record::<()>(Err(error.clone()));
            }
            self.close_socket(
                &sender,
                if is_restart {
                    websocket::RESTART
                } else {
                    websocket::FAILURE
                },
            )
            .await;
        }
        // An old version's socket may be dropped as one of its tasks is ended at the fence.
        if outcome.is_ok() && generation.requests().has_retired() {
            self.close_socket(&sender, websocket::RESTART).await;
        }
        let is_complete = outcome.is_ok();
        sender.finish(outcome);
        // The plugin may still be reading: the rest of a body, or a client's last messages.
        if is_complete && self.upload.is_some() {
            let is_due = async {
                ending.cancelled().await;
                sleep(LAST_CHANCE).await;
            };
            tokio::select! {
                _ = timeout(bounds.timeout, self.work.task().ended()) => {}
                () = is_due => {}
            }
        }
    }

    /// Until the response's end. Dropping the future loses nothing.
    async fn pass_on(&mut self, sender: &BodySender) -> Result<(), CallError> {
        while self.kind.length() != Some(0) {
            let Ok(room) = sender.parts.reserve().await else {
                // The client has left, which `run` sees.
                return std::future::pending().await;
            };
            let mut part = self.work.task().read().await?;
            match &mut self.kind {
                Kind::Other(Some(_)) if part.is_empty() => {
                    let message = "its response is shorter than its content-length";
                    return Err(CallError::new(ErrorCode::BadResult, message));
                }
                _ if part.is_empty() => break,
                Kind::Other(Some(left)) => {
                    part.truncate(usize::try_from(*left).unwrap_or(usize::MAX));
                    *left -= part.len() as u64;
                }
                Kind::WebSocket(frames) => frames.pass(&part),
                Kind::Events | Kind::Other(None) => {}
            }
            room.send(part.into());
        }
        Ok(())
    }

    /// Ends it before the plugin has, cleanly if that can be done.
    async fn end(&mut self, sender: &BodySender) -> Result<(), CallError> {
        let broken = || {
            CallError::new(
                ErrorCode::Unavailable,
                "its version was shut down before the response was complete",
            )
        };
        let (frames, task) = match &mut self.kind {
            Kind::Events => return Ok(()),
            Kind::Other(_) => return Err(broken()),
            Kind::WebSocket(frames) => (frames, self.work.task()),
        };
        let finish_frame = async {
            while !frames.is_between_frames() {
                let room = sender.parts.reserve().await.ok()?;
                let mut part = task.read().await.ok().filter(|part| !part.is_empty())?;
                part.truncate(frames.pass_one(&part));
                room.send(part.into());
            }
            Some(())
        };
        timeout(LAST_CHANCE, finish_frame)
            .await
            .ok()
            .flatten()
            .ok_or_else(broken)?;
        self.close_socket(sender, websocket::RESTART).await;
        Ok(())
    }

    async fn close_socket(&mut self, sender: &BodySender, frame: &'static [u8]) {
        if let Kind::WebSocket(frames) = &mut self.kind
            && frames.can_close()
        {
            frames.pass(frame);
            let _ = timeout(LAST_CHANCE, sender.parts.send(Bytes::from_static(frame))).await;
        }
    }
}
