//! goplugin's gRPC convention: the service `plugin.Plugin`.

use super::grpc::Grpc;
use super::protocol::{self, Answer, Protocol};
use prost::Message;
use serde_json::Value;

pub(super) struct GopluginGrpc {
    pub grpc: Grpc,
    pub author: Option<String>,
}

#[derive(Message)]
struct ExecRequest {
    #[prost(string, tag = "1")]
    command: String,
    #[prost(bytes = "vec", tag = "2")]
    payload: Vec<u8>,
}

/// Its `Status` is left out, as a failure is a status of gRPC's.
#[derive(Message)]
struct Reply {
    #[prost(message, tag = "2")]
    data: Option<Data>,
}

#[derive(Message)]
struct Data {
    #[prost(bytes = "vec", tag = "1")]
    response: Vec<u8>,
}

impl Protocol for GopluginGrpc {
    fn ping(&self) -> Answer<'_, Value> {
        Box::pin(async {
            let _: Reply = self.grpc.ask("/plugin.Plugin/Ping", (), 0).await?;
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
            let request = ExecRequest {
                command: command.into(),
                payload: json.into(),
            };
            let reply: Reply = self
                .grpc
                .ask("/plugin.Plugin/Exec", request, max_size)
                .await?;
            Ok(protocol::result_of(reply.data.unwrap_or_default().response))
        })
    }
}
