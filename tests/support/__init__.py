"""What tests of every package share: programs, ports, waiting and child processes."""

import os
import shutil
import socket
import subprocess
import sys
import time

import pytest

SFERIC = (sys.executable, "-m", "station_daemon")

_ports_given = set()


def need_program(name):
    """The path of a system program. Without it the test is skipped, or in CI fails."""
    path = shutil.which(name, path=f"{os.environ['PATH']}:/usr/sbin")
    if path is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{name} is not installed")
    return path


def wait_until(condition, timeout_s=60, what=None):
    """Poll until `condition()` is true, and return its value. `what`, text or a function, explains a failure."""
    deadline_s = time.monotonic() + timeout_s
    while not (value := condition()):
        if time.monotonic() > deadline_s:
            pytest.fail(f"waited {timeout_s} s in vain: {what() if callable(what) else what or condition}")
        time.sleep(0.02)
    return value


def free_port():
    while True:
        with socket.socket() as probe:
            probe.bind(("127.0.0.1", 0))
            port = probe.getsockname()[1]
        if port not in _ports_given:
            _ports_given.add(port)
            return port


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def run_sferic(*words, **options):
    """Run the command to its end, with its output as text."""
    return subprocess.run([*SFERIC, *map(str, words)], capture_output=True, text=True, check=False, **options)


def patched_sferic(patch):
    """The command, after some Python that sets a fault up."""
    return sys.executable, "-c", f"{patch}\nfrom station_daemon.cli.main import main\nraise SystemExit(main())"


class Child:
    """A process that can be killed without warning and started again. Both its outputs go to `log`."""

    def __init__(self, words, log, env=None):
        self.words, self.log, self.env = [str(word) for word in words], log, {**os.environ, **(env or {})}
        self.start()

    def start(self):
        with open(self.log, "ab") as log:
            self.process = subprocess.Popen(self.words, stdin=subprocess.DEVNULL, stdout=log, stderr=log, env=self.env)

    def kill(self):
        self.process.kill()
        self.process.wait()

    def terminate(self, timeout_s=30):
        """Send SIGTERM, and return the exit status."""
        self.process.terminate()
        return self.process.wait(timeout_s)

    @property
    def running(self):
        return self.process.poll() is None

    def output(self):
        return self.log.read_text(errors="replace")

    def wait_for_output(self, text, timeout_s=60):
        wait_until(lambda: text in self.output(), timeout_s, lambda: f"{text!r} in:\n{self.output()}")

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.kill()
