"""Leads the process group of a live run. When its input closes, the run is over, however it ended."""

import os
import shutil
import signal
import sys
import time
from contextlib import suppress

_GRACE_S = 1.0  # to stop in good order


def main(scratch: list[str]) -> None:
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    sys.stdin.read()
    group = os.getpgrp()
    os.killpg(group, signal.SIGTERM)
    time.sleep(_GRACE_S)
    if os.fork():
        os.wait()  # until the child ends the group, this process with it
        return
    os.setsid()
    with suppress(ProcessLookupError):
        os.killpg(group, signal.SIGKILL)
    for folder in scratch:
        shutil.rmtree(folder, ignore_errors=True)


if __name__ == "__main__":
    main(sys.argv[1:])
