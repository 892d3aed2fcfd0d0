//! libveinmind's host services: what one run of a command may ask of its host, through two pipes.

use super::fields::Fields;
use crate::runner::interface::Host;
use crate::runner::native::library::log_level;
use replug_sdk::abi::{Op, Request, Status};
use serde_json::value::RawValue;
use serde_json::{Map, Value};
use std::fmt::Write;
use std::io;
use std::os::fd::{AsRawFd, OwnedFd};
use std::sync::Arc;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::unix::pipe;
use tokio::task::JoinSet;

const LOGGING: &str = "github.com/chaitin/libveinmind/logging";
/// How long a client may gather log records, in nanoseconds.
const LOG_DELAY: u64 = 20_000_000;
/// Further requests stay in the pipe until one of these is answered.
const MAX_RUNNING: usize = 16;

/// The host's ends of the pipes.
pub(super) struct HostServices {
    requests: pipe::Receiver,
    replies: pipe::Sender,
    services: Services,
}

#[derive(Clone)]
struct Services {
    host: Arc<dyn Host>,
    /// That of the call which the run is for.
    context: u64,
}

impl HostServices {
    /// With the command's ends: the one that it reads, and the one that it writes.
    pub fn open(host: Arc<dyn Host>, context: u64) -> io::Result<(Self, [OwnedFd; 2])> {
        let ((requests, to_host), (from_host, replies)) = (io::pipe()?, io::pipe()?);
        let ours = Self {
            requests: pipe::Receiver::from_owned_fd(requests.into())?,
            replies: pipe::Sender::from_owned_fd(replies.into())?,
            services: Services { host, context },
        };
        Ok((ours, [from_host.into(), to_host.into()]))
    }

    /// The arguments that tell a command of its ends.
    pub fn arguments(ends: &[OwnedFd]) -> impl Iterator<Item = String> {
        let url = |end: &OwnedFd| format!("file:///proc/self/fd/{}", end.as_raw_fd());
        ends.iter().flat_map(move |end| ["--host".into(), url(end)])
    }

    /// Answers until the command closes its pipe. An error says how it broke the protocol.
    pub async fn serve(mut self, max_size: usize) -> Result<(), String> {
        let (mut unread, mut running) = (Vec::new(), JoinSet::new());
        loop {
            unread.reserve(8 << 10);
            tokio::select! {
                Some(reply) = running.join_next() => self.send(reply.unwrap_or_default()).await,
                read = self.requests.read_buf(&mut unread) => if !matches!(read, Ok(1..)) {
                    return Ok(());
                },
            }
            if unread.len() > max_size {
                return Err("a request to its host is over max-payload-size".into());
            }
            for request in take_requests(&mut unread)? {
                if running.len() == MAX_RUNNING
                    && let Some(reply) = running.join_next().await
                {
                    self.send(reply.unwrap_or_default()).await;
                }
                let services = self.services.clone();
                let namespace = Fields::parse(request.get())?.text("namespace")?;
                // These are quick, and their order matters.
                if namespace.as_deref() == Some(LOGGING) {
                    self.send(services.reply(&request)).await;
                } else {
                    running.spawn_blocking(move || services.reply(&request));
                }
            }
        }
    }

    async fn send(&mut self, reply: String) {
        // A command may end without waiting for it.
        let _ = self.replies.write_all(reply.as_bytes()).await;
    }
}

/// Takes the whole objects from the start of `unread`. Nothing separates them.
fn take_requests(unread: &mut Vec<u8>) -> Result<Vec<Box<RawValue>>, String> {
    // This spares parsing a large request anew for each part of it.
    if unread.len() > 64 << 10 && !unread.trim_ascii_end().ends_with(b"}") {
        return Ok(Vec::new());
    }
    let mut stream = serde_json::Deserializer::from_slice(unread).into_iter();
    let mut requests = Vec::new();
    for request in &mut stream {
        match request {
            Ok(request) => requests.push(request),
            Err(error) if error.is_eof() => break,
            Err(error) => return Err(format!("a request to its host is not JSON: {error}")),
        }
    }
    let taken = stream.byte_offset();
    unread.drain(..taken);
    Ok(requests)
}

impl Services {
    fn reply(&self, request: &RawValue) -> String {
        let Ok(request) = Fields::parse(request.get()) else {
            return String::new();
        };
        let sequence = request.get::<u64>("sequence", "a number");
        let sequence = sequence.ok().flatten().unwrap_or(0);
        let (field, json) = self
            .answer(&request)
            .unwrap_or_else(|error| ("error", Value::from(error).to_string()));
        format!("{{\"sequence\":{sequence},\"{field}\":{json}}}\n")
    }

    /// The reply's one field, and its JSON.
    fn answer(&self, request: &Fields<'_>) -> Result<(&'static str, String), String> {
        let namespace = request.text("namespace")?.unwrap_or_default();
        // Namespaces are Go's import paths, and a service's name has no slash.
        let service = namespace.rsplit('/').next().unwrap_or_default();
        let commands = match &*namespace {
            LOGGING => Some(vec!["getConfig".into(), "log".into()]),
            _ => self.host.commands_of(service),
        };
        let kind = request.text("type")?.unwrap_or_default();
        if kind == "hasNamespace" {
            return Ok(("ok", commands.is_some().to_string()));
        }
        let commands = commands.ok_or_else(|| format!("nothing provides {service:?}"))?;
        let name = request.text("name")?.unwrap_or_default();
        let arguments = request.get::<&RawValue>("args", "JSON")?;
        let arguments = arguments.map_or("[]", RawValue::get);
        match (&*kind, &*namespace, &*name) {
            ("getManifest", _, _) => Ok(("reply", "{}".into())),
            ("listServices", _, _) => Ok(("services", Value::from(commands).to_string())),
            ("call", LOGGING, "getConfig") => {
                // Its levels have `panic` and `fatal` where the ABI's have `off`.
                let level = log_level() + 1;
                let config = format!(r#"[{{"level":{level},"delay":{LOG_DELAY}}}]"#);
                Ok(("reply", config))
            }
            ("call", LOGGING, "log") => self.log(arguments).map(|()| ("reply", "[]".into())),
            ("call", LOGGING, _) => Err(format!("logging has no service {name:?}")),
            ("call", _, _) => {
                match self.ask(Op::HOST_CALL, &format!("{service}/{name}"), arguments)? {
                    result if result == "null" => Ok(("reply", "[]".into())),
                    result => Ok(("reply", format!("[{result}]"))),
                }
            }
            _ => Err(format!("{kind:?} is no type of request")),
        }
    }

    fn log(&self, arguments: &str) -> Result<(), String> {
        let [records]: [Option<Vec<Fields<'_>>>; 1] =
            serde_json::from_str(arguments).or(Err("log takes one list of records"))?;
        for record in records.unwrap_or_default() {
            let level = match record.get::<u32>("level", "a number")? {
                Some(0..=2) => "ERROR",
                Some(3) => "WARN",
                Some(4) | None => "INFO",
                Some(5) => "DEBUG",
                Some(_) => "TRACE",
            };
            let mut line = record.text("msg")?.unwrap_or_default();
            let fields = record.get::<Map<String, Value>>("fields", "an object")?;
            for (name, value) in fields.unwrap_or_default() {
                let _ = write!(line, " {name}={value}");
            }
            self.ask(Op::LOG, level, &line)?;
        }
        Ok(())
    }

    fn ask(&self, op: Op, name: &str, payload: &str) -> Result<String, String> {
        let request = Request {
            context: self.context,
            ..Request::new(op, name, payload.as_bytes())
        };
        let mut answer = Vec::new();
        let status = self.host.serve(&request, &mut answer);
        let answer = String::from_utf8_lossy(&answer).into_owned();
        if status == Status::OK {
            Ok(answer)
        } else {
            Err(answer)
        }
    }
}

#[cfg(test)]
mod tests {
    use super::take_requests;

    #[test]
    fn requests_are_found_wherever_the_reads_end() {
        let sent = "{\"a\":\"}é\"}{\"b\":{}}\n{\"c\":[1]}".as_bytes();
        for size in 1..=sent.len() {
            let (mut unread, mut found) = (Vec::new(), Vec::new());
            for part in sent.chunks(size) {
                unread.extend_from_slice(part);
                found.extend(take_requests(&mut unread).unwrap());
            }
            let found = Vec::from_iter(found.iter().map(|request| request.get()));
            assert_eq!(found, ["{\"a\":\"}é\"}", "{\"b\":{}}", "{\"c\":[1]}"]);
        }
    }
}
