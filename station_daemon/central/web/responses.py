"""JSON responses."""

import gzip
from typing import Any

import orjson
from starlette.requests import Request
from starlette.responses import Response

_WORTH_COMPRESSING_BYTES = 2000


def encode(value: Any) -> bytes:
    return orjson.dumps(value, option=orjson.OPT_SERIALIZE_NUMPY)


def json_response(request: Request, value: Any, status: int = 200) -> Response:
    """A large one takes a while: make it in the thread that read the archive."""
    body, headers = encode(value), {"Cache-Control": "no-store"}
    if len(body) > _WORTH_COMPRESSING_BYTES and accepts_gzip(request):
        body, headers["Content-Encoding"] = gzip.compress(body, 1), "gzip"
    return Response(body, status, headers, "application/json")


def accepts_gzip(request: Request) -> bool:
    return "gzip" in request.headers.get("accept-encoding", "")
