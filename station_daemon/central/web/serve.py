"""The web server's process, as `process.WebServer` starts it."""

import json
import os
import socket
import sys
import threading
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from station_daemon.central.config.web import WebConfig
from station_daemon.central.web import live_notes
from station_daemon.runtime.logs import start_logging

_NICENESS = 5
_FROM_CENTRAL = open(0, "rb", closefd=False)  # noqa: SIM115 - not sys.stdin, which Python must be able to close at exit


def _exit_with_parent() -> None:
    live_notes.receive(_FROM_CENTRAL)
    os._exit(0)


def main() -> None:
    state_dir, listeners = Path(sys.argv[1]), [socket.socket(fileno=int(word)) for word in sys.argv[2:]]
    given = json.loads(_FROM_CENTRAL.readline() or sys.exit())
    # Lists become tuples again, since queries are shared by their config's hash.
    config = WebConfig(**given | {key: tuple(value) for key, value in given.items() if isinstance(value, list)})
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    start_logging()

    # These take a while, and central may die meanwhile.
    import uvicorn

    from station_daemon.central.web.app import create_app
    from station_daemon.central.web.audience import Audience
    from station_daemon.central.web.connections import ACCEPTED_AT_ONCE, BoundedConnection

    settings = uvicorn.Config(
        Audience(config, create_app(config, state_dir), create_app(replace(config, public=True), state_dir)),
        proxy_headers=False,  # or a header could say where a request comes from
        log_config=None,
        access_log=False,
        lifespan="off",
        ws="none",
        server_header=False,
        headers=[("X-Content-Type-Options", "nosniff")],
        http=BoundedConnection,
        backlog=ACCEPTED_AT_ONCE,
        timeout_graceful_shutdown=1,
    )
    with suppress(OSError):
        os.nice(_NICENESS)
    uvicorn.Server(settings).run(listeners)


if __name__ == "__main__":
    main()
