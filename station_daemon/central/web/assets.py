"""The page's files, served from memory so that a slow client keeps no file open."""

import gzip
import mimetypes
import zlib
from functools import cache
from pathlib import Path

from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import Response
from xstatic.pkg import leaflet

from station_daemon import basemap
from station_daemon.central.web.responses import accepts_gzip

STATIC = Path(__file__).with_name("static")
FILES = {
    **{path.name: path for path in sorted(STATIC.iterdir())},
    **{f"leaflet/{name}": Path(leaflet.BASE_DIR, name) for name in ("leaflet.js", "leaflet.css")},
    "basemap": basemap.DATA_FILE,
}


@cache
def _load(path: Path) -> tuple[bytes, bytes, str]:
    """Plain, compressed, and a tag that changes with the content."""
    stored = path.read_bytes()
    plain, packed = (gzip.decompress(stored), stored) if path.suffix == ".gz" else (stored, gzip.compress(stored))
    return plain, packed, f'W/"{zlib.crc32(plain):08x}"'


def file_response(request: Request, name: str) -> Response:
    if name not in FILES:
        raise HTTPException(404)
    (plain, packed, tag), media_type = _load(FILES[name]), mimetypes.guess_type(FILES[name])[0]
    # A browser must ask each time, or an upgrade would mix old scripts with new.
    headers = {"Cache-Control": "no-cache", "ETag": tag, "Vary": "Accept-Encoding"}
    if request.headers.get("if-none-match") == tag:
        return Response(None, 304, headers)
    if accepts_gzip(request):
        return Response(packed, 200, {**headers, "Content-Encoding": "gzip"}, media_type)
    return Response(plain, 200, headers, media_type)
