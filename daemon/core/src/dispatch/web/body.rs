//! The body of a plugin's web response, as its caller reads it.

use crate::model::error::CallError;
use bytes::Bytes;
use http_body::{Body, Frame, SizeHint};
use std::pin::Pin;
use std::sync::{Arc, OnceLock};
use std::task::{Context, Poll, ready};
use tokio::sync::mpsc;

/// The body of a response from [`Replug::stream_web`](crate::Replug::stream_web).
///
/// The plugin makes it only as fast as it is read, and dropping it drops the plugin's stream. An error
/// means that it has broken off, which the client must be able to tell: close the connection.
pub struct WebBody(Inner);

enum Inner {
    Whole(Bytes),
    Stream {
        parts: mpsc::Receiver<Bytes>,
        outcome: Arc<OnceLock<Result<(), CallError>>>,
        /// How many bytes are still to come, if that is known.
        left: Option<u64>,
    },
}

/// The other end of a stream. Dropping it unfinished breaks the body off.
pub(super) struct BodySender {
    pub parts: mpsc::Sender<Bytes>,
    outcome: Arc<OnceLock<Result<(), CallError>>>,
}

impl BodySender {
    /// The reader gets this after the parts so far.
    pub fn finish(self, outcome: Result<(), CallError>) {
        self.outcome.get_or_init(|| outcome);
    }
}

impl WebBody {
    pub(super) fn stream(length: Option<u64>) -> (BodySender, Self) {
        let ((sender, parts), outcome) = (mpsc::channel(1), Arc::<OnceLock<_>>::default());
        let sender = BodySender {
            parts: sender,
            outcome: outcome.clone(),
        };
        (
            sender,
            Self(Inner::Stream {
                parts,
                outcome,
                left: length,
            }),
        )
    }
}

impl From<Bytes> for WebBody {
    fn from(bytes: Bytes) -> Self {
        Self(Inner::Whole(bytes))
    }
}

impl std::fmt::Debug for WebBody {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("WebBody").finish_non_exhaustive()
    }
}

impl Body for WebBody {
    type Data = Bytes;
    type Error = CallError;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, CallError>>> {
        Poll::Ready(match &mut self.0 {
            Inner::Whole(bytes) if bytes.is_empty() => None,
            Inner::Whole(bytes) => Some(Ok(Frame::data(std::mem::take(bytes)))),
            Inner::Stream {
                parts,
                outcome,
                left,
            } => match (ready!(parts.poll_recv(context)), outcome.get()) {
                (Some(part), _) => {
                    *left = left.map(|left| left - part.len() as u64);
                    Some(Ok(Frame::data(part)))
                }
                (None, Some(outcome)) => outcome.clone().err().map(Err),
                (None, None) => Some(Err(CallError::stopping())),
            },
        })
    }

    fn is_end_stream(&self) -> bool {
        self.size_hint().exact() == Some(0)
    }

    fn size_hint(&self) -> SizeHint {
        match &self.0 {
            Inner::Whole(bytes) => SizeHint::with_exact(bytes.len() as u64),
            Inner::Stream { left, .. } => left.map(SizeHint::with_exact).unwrap_or_default(),
        }
    }
}
