//! goplugin's REST convention: `GET /ping`, and `POST /exec` with payloads in hexadecimal.

use super::endpoint::Endpoint;
use super::http_client::HttpClient;
use super::protocol::{self, Answer, Failure, Protocol};
use crate::runner::executable::fields::{self, Fields};
use crate::runner::executable::private_copy::excerpt;
use http::{Request, header};
use replug_sdk::abi::Status;
use serde_json::{Value, json};

/// For all of a body but its payload.
const MAX_ENVELOPE: usize = 64 << 10;

pub(super) struct Rest {
    client: HttpClient,
    port: u16,
    author: Option<String>,
}

impl Rest {
    pub fn new(endpoint: Endpoint, port: u16, author: Option<String>) -> Self {
        Self {
            client: HttpClient::new(endpoint, port),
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
            .uri(path)
            .header(header::HOST, format!("localhost:{}", self.port))
            .header(header::CONTENT_TYPE, "application/json")
            .body(body.into())
            .expect("its parts are fixed");
        let (head, body) = self.client.send(request, max_size).await?.into_parts();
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
