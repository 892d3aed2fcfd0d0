//! Servers in Python, by each of the three conventions, made from the examples.

use crate::repository;

pub const CONVENTIONS: [&str; 3] = ["goplugin-rest", "goplugin-grpc", "grpc-socket"];

const GOPLUGIN_GRPC: &str = r#"#!/usr/bin/env python3
import signal, sys, json, grpc
from concurrent.futures import ThreadPoolExecutor
from google.protobuf import descriptor_pool, message_factory, text_format
from google.protobuf.descriptor_pb2 import FileDescriptorProto
POOL = descriptor_pool.Default()
POOL.Add(text_format.Parse('''name: "p.proto" syntax: "proto3"
  message_type { name: "Exec" field { name: "Command" number: 1 type: TYPE_STRING }
                              field { name: "Payload" number: 2 type: TYPE_BYTES } }
  message_type { name: "Data" field { name: "Response" number: 1 type: TYPE_BYTES } }
  message_type { name: "Reply" field { name: "Status" number: 1 type: TYPE_STRING }
                               field { name: "Data" number: 2 type_name: ".Data" } }''', FileDescriptorProto()))
Exec, Reply = (message_factory.GetMessageClass(POOL.FindMessageTypeByName(name)) for name in ["Exec", "Reply"])
def reply(data):
    return Reply(Status="success", Data={"Response": data}).SerializeToString()
def execute(encoded, context):
    request = Exec.FromString(encoded)
    return reply(serve(request.Command, request.Payload))
METHODS = {
    "Ping": grpc.unary_unary_rpc_method_handler(lambda *_: reply(b"pong")),
    "Exec": grpc.unary_unary_rpc_method_handler(execute),
}
server = grpc.server(ThreadPoolExecutor(8), [grpc.method_handlers_generic_handler("plugin.Plugin", METHODS)])
server.add_insecure_port(f"127.0.0.1:{sys.argv[-1]}")
server.start()
signal.signal(signal.SIGTERM, lambda _signal, _frame: server.stop(grace=5))
server.wait_for_termination()
"#;

/// From a command and the bytes of its input to those of its reply.
const SERVE: &str = r#"
import os, sys, time, signal, subprocess
def serve(command, given):
    if command == "hang": time.sleep(600)
    if command == "crash": os._exit(7)
    if command == "fail": raise ValueError("out of tea" + "!" * 17_000)
    if command == "echo": return given
    if command == "bytes": return bytes.fromhex(given.decode().strip('"'))
    return str(os.getpid() if command == "pid" else VERSION).encode()
"#;

/// Its `get` answers `version`, and its `pid` its process id. It also has `hang`, `crash` and `fail`.
/// `first` is Python that runs before it listens.
pub fn python_server(convention: &str, version: u64, first: &str) -> String {
    let example = |path| std::fs::read_to_string(repository().join("plugins").join(path)).unwrap();
    let replace = |text: String, old: &str, new: &str| {
        assert!(text.contains(old), "{old} is not in the example");
        text.replace(old, new)
    };
    let text = match convention {
        "goplugin-grpc" => GOPLUGIN_GRPC.into(),
        "goplugin-rest" => replace(
            example("rest/words.py"),
            r#"json.dumps(run(request["command"], given)).encode()"#,
            r#"serve(request["command"], bytes.fromhex(request["payload"]))"#,
        ),
        _ => {
            let commands = r#"["get", "pid", "hang", "crash", "fail", "echo"]"#;
            let text = replace(example("grpc/greeter.py"), r#"["greet"]"#, commands);
            let body = r#"
    if request.name == "echo":
        response.output.CopyFrom(request.input)
    else:
        from google.protobuf.wrappers_pb2 import Int64Value
        response.output.Pack(Int64Value(value=int(serve(request.name, b""))))
    return response.SerializeToString()
    if not request"#;
            replace(text, "\n    if not request", body)
        }
    };
    let (first_line, rest) = text.split_once('\n').unwrap();
    format!("{first_line}\nVERSION = {version}{SERVE}{first}\n{rest}")
}
