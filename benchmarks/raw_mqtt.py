"""Just enough MQTT at QoS 0. Five hundred full clients would take the processor that is being measured."""

import socket
from contextlib import suppress

_PUBLISH = 0x30


def _text(text: str) -> bytes:
    return len(text).to_bytes(2) + text.encode()


def _packet(kind: int, body: bytes) -> bytes:
    length, head = len(body), [kind]
    while length > 127:
        head.append(length & 127 | 128)
        length >>= 7
    return bytes([*head, length]) + body


class Connection:
    def __init__(self, port: int, name: str, topic: str) -> None:
        self.socket = socket.create_connection(("127.0.0.1", port))
        self.socket.sendall(_packet(0x10, _text("MQTT") + b"\x04\x02\x00\x00" + _text(name)))
        self.socket.sendall(_packet(0x82, b"\x00\x01" + _text(topic) + b"\x00"))
        self._unread = b""

    def publish(self, topic: str, payload: bytes) -> None:
        self.socket.sendall(_packet(_PUBLISH, _text(topic) + payload))

    def payloads(self) -> list[bytes]:
        data, at, found = self._unread + self.socket.recv(2**20), 0, []
        with suppress(IndexError):
            while True:
                body, length = at + 1, 0
                for shift in (0, 7, 14, 21):
                    body, length = body + 1, length | (data[body] & 127) << shift
                    if data[body - 1] < 128:
                        break
                if body + length > len(data):
                    break
                if data[at] & 0xF0 == _PUBLISH:
                    found.append(data[body + 2 + int.from_bytes(data[body : body + 2]) : body + length])
                at = body + length
        self._unread = data[at:]
        return found
