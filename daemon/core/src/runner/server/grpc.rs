//! A gRPC client for one server.

use super::endpoint::Endpoint;
use super::protocol::Failure;
use http::Uri;
use http::uri::PathAndQuery;
use hyper_util::client::legacy::Client;
use hyper_util::rt::TokioExecutor;
use prost::Message;
use replug_sdk::abi::Status;
use std::error::Error;
use tonic::Code;
use tonic_prost::ProstCodec;

/// For all of a message but its payload.
const MAX_ENVELOPE: usize = 1 << 20;

pub(super) struct Grpc(tonic::client::Grpc<Client<Endpoint, tonic::body::Body>>);

impl Grpc {
    pub fn new(endpoint: Endpoint) -> Self {
        let client = Client::builder(TokioExecutor::new())
            .http2_only(true)
            // An error's message travels in a header.
            .http2_max_header_list_size(MAX_ENVELOPE as u32)
            .pool_idle_timeout(None)
            .build(endpoint);
        let origin = Uri::from_static("http://localhost");
        Self(tonic::client::Grpc::with_origin(client, origin))
    }

    pub async fn ask<Q: Message + 'static, A: Message + Default + 'static>(
        &self,
        method: &'static str,
        request: Q,
        max_size: usize,
    ) -> Result<A, Failure> {
        let max_size = max_size.saturating_add(MAX_ENVELOPE);
        let mut client = self.0.clone().max_decoding_message_size(max_size);
        let (request, path) = (
            tonic::Request::new(request),
            PathAndQuery::from_static(method),
        );
        // hyper's client is always ready, as it connects when it has to.
        match client.unary(request, path, ProstCodec::default()).await {
            Ok(response) => Ok(response.into_inner()),
            Err(status) => Err(failure(method, &status)),
        }
    }
}

fn failure(method: &str, status: &tonic::Status) -> Failure {
    // A status that the server sent has no source.
    if let Some(cause) = status.source() {
        return Failure::of_connection(cause);
    }
    let (code, message) = (status.code(), status.message().to_owned());
    match code {
        Code::NotFound => Failure::Refused(Status::NOT_FOUND, message),
        Code::InvalidArgument => Failure::Refused(Status::BAD_ARGUMENTS, message),
        // tonic gives these two of its own accord, and tells that only by their text.
        Code::OutOfRange if message.contains("decoded message length too large") => {
            Failure::TooLarge
        }
        Code::Internal if message.contains("failed to decode Protobuf") => {
            Failure::Garbage(message)
        }
        Code::Unimplemented => Failure::Refused(
            Status::ERROR,
            format!("{method} is not implemented: {message}"),
        ),
        _ if message.is_empty() => Failure::Refused(Status::ERROR, format!("{code:?}")),
        _ => Failure::Refused(Status::ERROR, message),
    }
}
