//! The convention of davidsbond/plugin: the service `plugin.PluginService`, on a Unix socket.

use super::grpc::Grpc;
use super::protocol::{Answer, Failure, Protocol};
use super::types::Types;
use prost::Message;
use prost_reflect::prost_types::Any;
use replug_sdk::abi::Status;
use serde_json::{Value, json};
use std::sync::{Arc, OnceLock};

pub(super) struct GrpcSocket {
    grpc: Grpc,
    types: Arc<Types>,
    /// As it listed them when it started.
    commands: OnceLock<Vec<String>>,
}

#[derive(Message)]
struct StatResponse {
    #[prost(string, tag = "1")]
    name: String,
    #[prost(string, tag = "2")]
    version: String,
    #[prost(string, repeated, tag = "3")]
    commands: Vec<String>,
}

#[derive(Message)]
struct ExecuteRequest {
    #[prost(string, tag = "1")]
    name: String,
    #[prost(message, tag = "2")]
    input: Option<Any>,
}

#[derive(Message)]
struct ExecuteResponse {
    #[prost(message, tag = "1")]
    output: Option<Any>,
}

impl GrpcSocket {
    pub fn new(grpc: Grpc, types: Arc<Types>) -> Self {
        Self {
            grpc,
            types,
            commands: OnceLock::new(),
        }
    }
}

impl Protocol for GrpcSocket {
    fn ping(&self) -> Answer<'_, Value> {
        Box::pin(async {
            let stat: StatResponse = self.grpc.ask("/plugin.PluginService/Stat", (), 0).await?;
            let describe = |name: &String| {
                let doc = self
                    .types
                    .input_of(name)
                    .map(|input| format!("Takes a {input}."));
                json!({ "name": name, "doc": doc.unwrap_or_default() })
            };
            let commands = self.commands.get_or_init(|| stat.commands);
            let given = |text: String| Some(text).filter(|text| !text.is_empty());
            Ok(json!({
                "commands": Vec::from_iter(commands.iter().map(describe)),
                "metadata": { "title": given(stat.name), "version": given(stat.version) },
            }))
        })
    }

    fn call<'a>(
        &'a self,
        command: &'a str,
        json: &'a [u8],
        max_size: usize,
    ) -> Answer<'a, Vec<u8>> {
        Box::pin(async move {
            if !self
                .commands
                .get()
                .into_iter()
                .flatten()
                .any(|own| own == command)
            {
                return Err(Failure::Refused(Status::UNKNOWN, String::new()));
            }
            let input = self.types.encode(command, json);
            let request = ExecuteRequest {
                name: command.into(),
                input: Some(input.map_err(|why| Failure::Refused(Status::BAD_ARGUMENTS, why))?),
            };
            let method = "/plugin.PluginService/Execute";
            let response: ExecuteResponse = self.grpc.ask(method, request, max_size).await?;
            match response.output {
                Some(output) => self.types.decode(&output).map_err(Failure::Garbage),
                None => Ok(b"null".into()),
            }
        })
    }
}
