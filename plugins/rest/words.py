#!/usr/bin/env python3
"""Counts words, and keeps a total for as long as it runs.

replug run --exec-dir plugins/rest --exec-convention goplugin-rest
replug call words count '"tea or tea"'
"""

import argparse
import json
import threading
from collections import Counter
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

TOTAL: Counter[str] = Counter()
LOCK = threading.Lock()


def run(command: str, given: object) -> object:
    with LOCK:
        if command == "count" and isinstance(given, str):
            counts = Counter(given.split())
            TOTAL.update(counts)
            return counts
        if command == "total":
            return dict(TOTAL)
    raise ValueError("the commands are count, which takes a text, and total")


class Handler(BaseHTTPRequestHandler):
    # Keep connections open, and send each answer without waiting for an acknowledgement.
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def do_GET(self) -> None:
        self.answer(200, {"status": "success", "data": {"response": "pong"}})

    def do_POST(self) -> None:
        request = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        try:
            given = json.loads(bytes.fromhex(request["payload"]) or b"null")
            reply = json.dumps(run(request["command"], given)).encode()
        except ValueError as error:
            self.answer(400, {"status": "error", "message": str(error)})
        else:
            self.answer(202, {"status": "success", "data": {"response": reply.hex()}})

    def answer(self, status: int, body: object) -> None:
        content = json.dumps(body).encode()
        self.send_response_only(status)
        self.send_header("Content-Type", "application/json")
        self.send_header("Content-Length", str(len(content)))
        self.end_headers()
        self.wfile.write(content)


class Server(ThreadingHTTPServer):
    request_queue_size = 128


parser = argparse.ArgumentParser()
parser.add_argument("-port", type=int, required=True)
Server(("127.0.0.1", parser.parse_args().port), Handler).serve_forever()
