//! Carries one HTTP request to Consul, over TCP or a Unix socket, and collects the answer.

use reqwest::header::{HOST, HeaderMap};
use reqwest::{Request, StatusCode};
use std::error::Error;
use std::io;
use std::path::{Path, PathBuf};
use std::time::Duration;
use tokio::net::UnixStream;

const MAX_RESPONSE_SIZE: usize = 512 << 20;

type AnyError = Box<dyn Error + Send + Sync>;

#[derive(Clone)]
pub(super) enum Transport {
    Tcp(reqwest::Client),
    Unix(PathBuf),
}

pub(super) struct Answer {
    pub status: StatusCode,
    pub headers: HeaderMap,
    pub body: Vec<u8>,
}

/// Why there is no answer.
pub(super) enum TransportError {
    TimedOut,
    /// The other end accepted the connection, and closed it before it had answered.
    Closed,
    TooLarge,
    Other(String),
}

impl Transport {
    pub async fn exchange(
        &self,
        request: Request,
        timeout: Duration,
    ) -> Result<Answer, TransportError> {
        tokio::time::timeout(timeout, self.collect(request))
            .await
            .unwrap_or(Err(TransportError::TimedOut))
    }

    async fn collect(&self, request: Request) -> Result<Answer, TransportError> {
        let response = match self {
            Self::Tcp(http) => http.execute(request).await.map_err(AnyError::from),
            Self::Unix(path) => send_to_socket(path, request).await,
        };
        let mut response = response.map_err(|error| classify(&*error))?;
        let mut body = Vec::new();
        while let Some(part) = response.chunk().await.map_err(|error| classify(&error))? {
            body.extend_from_slice(&part);
            if body.len() > MAX_RESPONSE_SIZE {
                return Err(TransportError::TooLarge);
            }
        }
        Ok(Answer {
            status: response.status(),
            headers: std::mem::take(response.headers_mut()),
            body,
        })
    }
}

/// The reqwest that consulrs needs knows no Unix sockets, so this uses the hyper beneath it. A local
/// connection is cheap, and each request has its own.
async fn send_to_socket(path: &Path, request: Request) -> Result<reqwest::Response, AnyError> {
    let url = request.url();
    let body = request.body().and_then(reqwest::Body::as_bytes);
    let mut plain = hyper::Request::builder()
        .method(request.method())
        .uri(format!(
            "{}?{}",
            url.path(),
            url.query().unwrap_or_default()
        ))
        .header(HOST, "localhost")
        .body(hyper::Body::from(body.unwrap_or_default().to_vec()))?;
    plain.headers_mut().extend(request.headers().clone());
    let stream = UnixStream::connect(path).await?;
    let (mut sender, connection) = hyper::client::conn::handshake(stream).await?;
    // It ends once the request and its response have been dropped.
    tokio::spawn(connection);
    Ok(sender.send_request(plain).await?.into())
}

fn classify(error: &(dyn Error + 'static)) -> TransportError {
    use io::ErrorKind::{BrokenPipe, ConnectionReset, TimedOut, UnexpectedEof};
    for cause in std::iter::successors(Some(error), |error| (*error).source()) {
        if let Some(error) = cause.downcast_ref::<reqwest::Error>()
            && error.is_timeout()
        {
            return TransportError::TimedOut;
        }
        // Which of these a closed connection gives depends on how far the request had got.
        if let Some(error) = cause.downcast_ref::<hyper::Error>()
            && (error.is_closed() || error.is_canceled() || error.is_incomplete_message())
        {
            return TransportError::Closed;
        }
        match cause.downcast_ref::<io::Error>().map(io::Error::kind) {
            Some(BrokenPipe | ConnectionReset | UnexpectedEof) => return TransportError::Closed,
            Some(TimedOut) => return TransportError::TimedOut,
            _ => {}
        }
    }
    TransportError::Other(root_cause(error))
}

/// The innermost cause, which has no URL in it and so stays the same from one try to the next.
pub(super) fn root_cause(error: &dyn Error) -> String {
    let chain = std::iter::successors(Some(error), |error| (*error).source());
    chain.last().unwrap_or(error).to_string()
}
