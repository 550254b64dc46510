"""A relay on loopback that delays every byte, as a satellite or a crowded cell does."""

import queue
import socket
import threading
import time
from contextlib import suppress


def _spawn(work, *words):
    threading.Thread(target=work, args=words, daemon=True).start()


class SlowLink:
    def __init__(self, to_port, delay_s):
        self._server, self._ends = socket.create_server(("127.0.0.1", 0)), []
        self.port, self._to_port, self._delay_s = self._server.getsockname()[1], to_port, delay_s
        _spawn(self._accept)

    def cut(self):
        while self._ends:
            with self._ends.pop() as end, suppress(OSError):
                end.shutdown(socket.SHUT_RDWR)

    def _accept(self):
        with suppress(OSError):
            while True:
                ends = self._server.accept()[0], socket.create_connection(("127.0.0.1", self._to_port))
                self._ends += ends
                for source, target in (ends, ends[::-1]):
                    on_the_way = queue.SimpleQueue()
                    _spawn(self._take, source, on_the_way)
                    _spawn(self._give, target, on_the_way)

    def _take(self, source, on_the_way):
        with suppress(OSError):
            while data := source.recv(1 << 16):
                on_the_way.put((time.monotonic() + self._delay_s, data))
        on_the_way.put(None)

    def _give(self, target, on_the_way):
        with suppress(OSError):
            for due_s, data in iter(on_the_way.get, None):
                time.sleep(max(0, due_s - time.monotonic()))
                target.sendall(data)
            target.shutdown(socket.SHUT_RDWR)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._server.shutdown(socket.SHUT_RDWR)
        self._server.close()
        self.cut()
