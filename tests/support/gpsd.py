"""A real gpsd on loopback, fed over TCP."""

import socket
from contextlib import suppress

from tests.support import Child, free_port, is_listening, need_program, wait_until


class Gpsd(Child):
    """`feed` plays the receiver. `kill()` and `start()` restart it on the same port."""

    def __init__(self, folder):
        program, self.port, self._receiver = need_program("gpsd"), free_port(), None
        self._server = socket.create_server(("127.0.0.1", 0))
        self._server.settimeout(60)
        words = [program, "-N", "-n", "-b", "-S", self.port, f"tcp://127.0.0.1:{self._server.getsockname()[1]}"]
        own_memory = {"GPSD_SHM_KEY": str(0x53460000 + self.port)}  # not that of the machine's own gpsd
        super().__init__(words, folder / f"gpsd-{self.port}.log", own_memory)

    def start(self):
        super().start()
        self._receiver = self._server.accept()[0]
        wait_until(lambda: is_listening(self.port), what=self.output)

    def kill(self):
        super().kill()
        self._receiver.close()

    def feed(self, nmea):
        with suppress(OSError):
            self._receiver.sendall(nmea)

    def __exit__(self, *_):
        if self.running:
            self.terminate()  # so that it frees its shared memory
        self.kill()
        self._server.close()
