"""The name that this central puts on its acknowledgements."""

import hashlib
import socket
from contextlib import suppress
from pathlib import Path


def central_id(state_dir: Path) -> str:
    """Not kept in the archive: a new or restored one is still this central's, and a copy elsewhere is not."""
    machine = b""
    with suppress(OSError):
        machine = Path("/etc/machine-id").read_bytes()
    return hashlib.sha256(repr((machine, socket.gethostname(), str(state_dir.resolve()))).encode()).hexdigest()[:10]
