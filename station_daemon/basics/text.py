"""Bytes to text, for every file that a user writes. The one place that detects encodings."""

import codecs
import io
import logging
import re
from collections.abc import Iterable, Iterator
from itertools import chain

from station_daemon.basics.errors import InputError

_log = logging.getLogger(__name__)

_LONGEST_LINE = 1 << 20
_LEAST_PIECE = 1 << 16  # so that a short file comes whole, even if its last line has no end
_UNICODE = ("ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-le", "utf-32-be")
_CODE_PAGES = {  # a list of names is little to judge by, so each further candidate makes the others less sure
    "cp1250": "Windows Central European",
    "cp1251": "Windows Cyrillic",
    "cp1252": "Windows Western",
    "cp1254": "Windows Turkish",
    "cp932": "Windows Japanese",
    "gb18030": "Simplified Chinese",
}
_NOT_TEXT = {
    b"PK\x03\x04": "a workbook or zip archive; save or unpack it as plain text",
    b"\xd0\xcf\x11\xe0": "an Excel or Word file; save it as plain text",
    b"{\\rtf": "rich text; save it as plain text",
    b"\x1f\x8b": "compressed with gzip; unpack it first",
    b"SQLite format 3": "an SQLite database, not text",
}


def decode_text(data: bytes, name: str) -> str:
    """The text of a whole file, with no byte-order mark and "\\n" for every line end."""
    return "".join(decode_blocks([data], name))


def decode_blocks(blocks: Iterable[bytes], name: str) -> Iterator[str]:
    """As `decode_text`, for a stream cut anywhere after its first line. Each piece holds whole lines."""
    blocks = iter(blocks)
    head = next(blocks, b"")
    for signature, kind in _NOT_TEXT.items():
        if head.startswith(signature):
            raise InputError(f"{name}: this is {kind}")
    line_ends, line, rest = io.IncrementalNewlineDecoder(None, translate=True), 1, ""
    try:
        for text in _decoded(chain([head], blocks), name):
            text = line_ends.decode(text).replace("\ufeff", "")  # joined files have marks in the middle too
            rest, line = rest + text, line + text.count("\n")
            cut = rest.rfind("\n") + 1
            if len(rest) - cut > _LONGEST_LINE:
                raise InputError(f"{name}: a line is over a megabyte long, so this is no table or configuration")
            if cut >= _LEAST_PIECE:
                yield rest[:cut]
                rest = rest[cut:]
    except UnicodeDecodeError as error:
        line += line_ends.decode(error.object[: error.start].decode(error.encoding, "replace"), final=True).count("\n")
        cause = f"byte 0x{error.object[error.start]:02X} is damaged {error.encoding.upper()}, or the encoding is mixed"
        raise InputError(f"{name}, line {line}: {cause}; save it as UTF-8") from None
    if rest := rest + line_ends.decode("", final=True):
        yield rest


def _decoded(blocks: Iterator[bytes], name: str) -> Iterator[str]:
    """ASCII says nothing of the encoding, so that is judged from where other bytes begin."""
    for block in blocks:
        if not block.isascii() or b"\0" in block:
            block += next(blocks, b"")  # they may begin at the very end
            start = next(re.finditer(rb"[^\x01-\x7f]", block)).start()
            yield from codecs.iterdecode(chain([block], blocks), _encoding(block[max(start - 200, 0) :], name))
            return
        yield block.decode()


def _encoding(sample: bytes, name: str) -> str:
    import chardet  # slow to import, and most files are ASCII

    candidates = [*_UNICODE, *_CODE_PAGES]
    found = chardet.detect(sample, include_encodings=candidates, no_match_encoding="utf-8", compat_names=False)
    encoding = found["encoding"] or "ascii"  # none, if a power cut has left NULs in the file
    if encoding in _CODE_PAGES:
        _log.warning("%s: read as %s; if names look wrong, save it as UTF-8", name, _CODE_PAGES[encoding])
    return "utf-8" if encoding == "ascii" else encoding
