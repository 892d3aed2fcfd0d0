//! goplugin's REST convention: `GET /ping`, and `POST /exec` with payloads in hexadecimal.

use super::endpoint::Endpoint;
use super::protocol::{self, Answer, Failure, Protocol};
use crate::runner::executable::fields::{self, Fields};
use crate::runner::executable::private_copy::excerpt;
use http::{Request, header};
use http_body_util::{BodyExt, Full, LengthLimitError, Limited};
use hyper::body::Bytes;
use hyper_util::client::legacy::Client;
use hyper_util::rt::{TokioExecutor, TokioTimer};
use replug_sdk::abi::Status;
use serde_json::{Value, json};
use std::time::Duration;

/// Shorter than servers keep an idle connection, so that no request crosses its closing.
const MAX_IDLE: Duration = Duration::from_secs(1);
/// For all of a body but its payload.
const MAX_ENVELOPE: usize = 64 << 10;

pub(super) struct Rest {
    client: Client<Endpoint, Full<Bytes>>,
    port: u16,
    author: Option<String>,
}

impl Rest {
    pub fn new(endpoint: Endpoint, port: u16, author: Option<String>) -> Self {
        let client = Client::builder(TokioExecutor::new())
            .pool_timer(TokioTimer::new())
            .pool_idle_timeout(MAX_IDLE)
            .http1_title_case_headers(true)
            .build(endpoint);
        Self {
            client,
            port,
            author,
        }
    }

    /// Gives the body of a success.
    async fn send(
        &self,
        (method, path): (&str, &str),
        body: String,
        max_size: usize,
    ) -> Result<String, Failure> {
        let request = Request::builder()
            .method(method)
            .uri(format!("http://localhost:{}{path}", self.port))
            .header(header::CONTENT_TYPE, "application/json")
            .body(body.into())
            .expect("its parts are fixed");
        let response = self.client.request(request).await;
        let (head, body) = response
            .map_err(|error| Failure::of_connection(&error))?
            .into_parts();
        let body = match Limited::new(body, max_size).collect().await {
            Ok(body) => body.to_bytes(),
            Err(error) if error.is::<LengthLimitError>() => return Err(Failure::TooLarge),
            Err(error) => return Err(Failure::of_connection(&*error)),
        };
        let text = fields::decode(&body).unwrap_or_else(|_| String::from_utf8_lossy(&body));
        if head.status.is_success() {
            return Ok(text.into_owned());
        }
        let message = Fields::parse(&text).and_then(|fields| fields.text("message"));
        let message = message.ok().flatten().unwrap_or_else(|| {
            let said = excerpt(text.trim().as_bytes());
            format!("it answered {} to {method} {path}: {said}", head.status)
        });
        Err(Failure::Refused(Status::ERROR, message))
    }
}

fn garbage(what: &str, body: &str) -> Failure {
    Failure::Garbage(format!("{what} in {:?}", excerpt(body.as_bytes())))
}

impl Protocol for Rest {
    fn ping(&self) -> Answer<'_, Value> {
        Box::pin(async {
            let body = self
                .send(("GET", "/ping"), String::new(), MAX_ENVELOPE)
                .await?;
            Fields::parse(&body).map_err(|_| garbage("there is no JSON object", &body))?;
            Ok(protocol::any_command(self.author.as_deref()))
        })
    }

    fn call<'a>(
        &'a self,
        command: &'a str,
        json: &'a [u8],
        max_size: usize,
    ) -> Answer<'a, Vec<u8>> {
        Box::pin(async move {
            let request = json!({ "command": command, "payload": hex::encode(json) });
            let max_size = max_size.saturating_mul(2).saturating_add(MAX_ENVELOPE);
            let body = self
                .send(("POST", "/exec"), request.to_string(), max_size)
                .await?;
            let read = || {
                let data: Fields<'_> = Fields::parse(&body).ok()?.get("data", "").ok()??;
                hex::decode(data.text("response").ok()?.unwrap_or_default()).ok()
            };
            let reply =
                read().ok_or_else(|| garbage("there is no hexadecimal data.response", &body))?;
            Ok(protocol::result_of(reply))
        })
    }
}
