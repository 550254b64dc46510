import socket
import threading
from contextlib import ExitStack

import pytest
import uvicorn
from playwright.sync_api import expect, sync_playwright

from station_daemon.central.web.connections import BoundedConnection
from tests.central.web.stage import Stage
from tests.support import need_program

expect.set_options(timeout=30_000)
_OFFLINE = [f"--disable-{part}" for part in ("gpu", "quic", "background-networking", "component-update", "sync")]


@pytest.fixture(scope="module")
def served(tmp_path_factory):
    with Stage(tmp_path_factory.mktemp("web")) as stage:
        yield stage


@pytest.fixture
def stage(served):
    """Sound, and with no strokes or places."""
    served.reset()
    return served


@pytest.fixture
def serve(cleanup):
    """`serve(app)` runs it in this process until the test ends, and gives its port."""

    def start(app):
        listener = cleanup.enter_context(socket.create_server(("127.0.0.1", 0)))
        server = uvicorn.Server(uvicorn.Config(app, http=BoundedConnection, lifespan="off", log_config=None))
        thread = threading.Thread(target=server.run, args=([listener],))
        port = listener.getsockname()[1]
        thread.start()
        cleanup.callback(thread.join)
        cleanup.callback(setattr, server, "should_exit", True)
        return port

    return start


@pytest.fixture(scope="module")
def browser():
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=need_program("chromium"), args=_OFFLINE)


@pytest.fixture
def visit(browser):
    """Opens a page. The test fails if a script does, or if anything is asked of another server."""
    faults = []

    def open_page(stage, address="", feed="live", **device):
        page = pages.enter_context(browser.new_context(**device)).new_page()
        page.on("pageerror", lambda error: faults.append(error))
        page.on("console", lambda line: "Content Security Policy" in line.text and faults.append(line.text))
        page.on("request", lambda sent: sent.url.startswith((stage.url, "data:")) or faults.append(sent.url))
        page.requests = []
        page.on("request", lambda sent: page.requests.append(sent))
        page.goto(f"{stage.url}/{address}")
        expect(page.locator("body")).to_have_attribute("data-feed", feed)
        return page

    with ExitStack() as pages:
        yield open_page
    assert not faults
