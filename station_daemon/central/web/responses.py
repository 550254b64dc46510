"""JSON responses."""

import gzip
from typing import Any

import orjson
from starlette.requests import Request
from starlette.responses import Response

NO_STORE = {"Cache-Control": "no-store"}
_WORTH_COMPRESSING_BYTES = 2000


def encode(value: Any) -> bytes:
    return orjson.dumps(value, option=orjson.OPT_SERIALIZE_NUMPY)


def json_response(request: Request, value: Any, status: int = 200) -> Response:
    """A large one takes a while: make it in the thread that read the archive."""
    body, headers = encode(value), NO_STORE
    if len(body) > _WORTH_COMPRESSING_BYTES and accepts_gzip(request):
        body, headers = gzip.compress(body, 1), NO_STORE | {"Content-Encoding": "gzip"}
    return Response(body, status, headers, "application/json")


def accepts_gzip(request: Request) -> bool:
    return "gzip" in request.headers.get("accept-encoding", "")
