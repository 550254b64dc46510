import json
import threading
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from queue import SimpleQueue

import pytest

from station_daemon.central.places.notify import notifier as module


class Webhook(ThreadingHTTPServer):
    def __init__(self):
        self.taken, self.refused, self.status, self.answering = SimpleQueue(), SimpleQueue(), 200, threading.Event()
        self.answering.set()
        self.bad_topic = None
        super().__init__(("127.0.0.1", 0), Handler)
        self.url = f"json://127.0.0.1:{self.server_port}/s3cret?rto=60"

    def title(self):
        return self.taken.get(timeout=60)["title"]


class Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        fields, status = json.loads(self.rfile.read(int(self.headers["Content-Length"]))), self.server.status
        status = 403 if fields.get("topic", "") == self.server.bad_topic else status
        fields["priority"] = self.headers["X-Priority"]
        self.server.answering.wait()
        (self.server.taken if status == 200 else self.server.refused).put(fields)
        with suppress(ConnectionError):
            self.send_response(status)
            self.end_headers()

    def log_message(self, *_):
        pass


@pytest.fixture
def webhook(monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setattr(module, "RETRY_S", (0.01, 0.05))
    servers = []

    def start():
        servers.append(Webhook())
        threading.Thread(target=servers[-1].serve_forever, args=[0.02], daemon=True).start()
        return servers[-1]

    yield start
    for server in servers:
        server.answering.set()
        server.shutdown()
        server.server_close()
