#!/usr/bin/env python3
"""Greets people over gRPC. It needs `pip install grpcio protobuf`.

replug run --exec-dir plugins/grpc --exec-convention grpc-socket
replug call greeter greet '"Ada"'
"""

import signal
import sys
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import grpc
from google.protobuf import any_pb2, descriptor_pool, message_factory, text_format
from google.protobuf.descriptor_pb2 import FileDescriptorProto
from google.protobuf.wrappers_pb2 import StringValue

# The convention's messages. With them here, this is one file that needs no generated code.
PROTOCOL = f"""
name: "plugin.proto" package: "plugin" syntax: "proto3"
dependency: "{any_pb2.DESCRIPTOR.name}"
message_type {{
  name: "Stat"
  field {{ name: "name" number: 1 type: TYPE_STRING }}
  field {{ name: "version" number: 2 type: TYPE_STRING }}
  field {{ name: "commands" number: 3 type: TYPE_STRING label: LABEL_REPEATED }}
}}
message_type {{
  name: "Request"
  field {{ name: "name" number: 1 type: TYPE_STRING }}
  field {{ name: "input" number: 2 type_name: ".google.protobuf.Any" }}
}}
message_type {{
  name: "Response"
  field {{ name: "output" number: 1 type_name: ".google.protobuf.Any" }}
}}
"""
POOL = descriptor_pool.Default()
POOL.Add(text_format.Parse(PROTOCOL, FileDescriptorProto()))


def message(name: str) -> Any:
    return message_factory.GetMessageClass(POOL.FindMessageTypeByName(f"plugin.{name}"))


Stat, Request, Response = message("Stat"), message("Request"), message("Response")


def stat(_request: bytes, _context: grpc.ServicerContext) -> Any:
    return Stat(name="greeter", version="1.0.0", commands=["greet"]).SerializeToString()


def execute(encoded: bytes, context: grpc.ServicerContext) -> Any:
    request, response, name = Request.FromString(encoded), Response(), StringValue()
    if not request.input.Unpack(name):
        context.abort(grpc.StatusCode.INVALID_ARGUMENT, "greet takes a text")
    response.output.Pack(StringValue(value=f"Hello, {name.value}!"))
    return response.SerializeToString()


METHODS: dict[str, Any] = {
    "Stat": grpc.unary_unary_rpc_method_handler(stat),
    "Execute": grpc.unary_unary_rpc_method_handler(execute),
}
service = grpc.method_handlers_generic_handler("plugin.PluginService", METHODS)
server = grpc.server(ThreadPoolExecutor(8), [service])
server.add_insecure_port(f"unix:/tmp/{sys.argv[-1]}.sock")
server.start()
signal.signal(signal.SIGTERM, lambda _signal, _frame: server.stop(grace=5))
server.wait_for_termination()
