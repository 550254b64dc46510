"""Bytes to text, for every file that a user writes. The one place that detects encodings."""

import codecs
import io
import logging
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import chain

from station_daemon.basics.errors import InputError

_log = logging.getLogger(__name__)

LONGEST_JSON = 1 << 28  # characters that must be held at once, as a line or a document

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


class _Guessed(str):
    """A piece of a file whose code page had to be guessed."""

    code_page: str


def code_page_of(piece: str) -> str:
    """Of a piece from `decode_blocks`. It is empty unless it was guessed."""
    return piece.code_page if isinstance(piece, _Guessed) else ""


def readings(text: str, code_page: str) -> list[str]:
    """The text, and then whatever else it could be if that code page is the wrong one."""
    found = [text]
    for encoding in ("utf-8", *_CODE_PAGES) if code_page else ():
        with suppress(UnicodeError):
            found.append(text.encode(code_page).decode(encoding))
    return list(dict.fromkeys(found))


def is_json(start: str) -> bool:
    return re.match(r"\s*(\{|\[\s*[{\]])", start) is not None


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
    longest = LONGEST_JSON if is_json(head[:1000].decode("ascii", "ignore").replace("\0", "")) else _LONGEST_LINE
    unended, encoding = 0, "ascii"
    try:
        for text, encoding in _decoded(chain([head], blocks), name):
            text = line_ends.decode(text).replace("\ufeff", "")  # joined files have marks in the middle too
            rest += text
            line += text.count("\n")
            unended = len(text) - 1 - text.rfind("\n") if "\n" in text else unended + len(text)
            if unended > longest:
                size = "a megabyte" if longest == _LONGEST_LINE else f"{longest >> 20} MB"
                raise InputError(f"{name}: a line is over {size} long, so this is no table or configuration")
            if (cut := len(rest) - unended) >= _LEAST_PIECE:
                yield _marked(rest[:cut], encoding)
                rest = rest[cut:]
    except UnicodeDecodeError as error:
        line += line_ends.decode(error.object[: error.start].decode(error.encoding, "replace"), final=True).count("\n")
        cause = f"byte 0x{error.object[error.start]:02X} is damaged {error.encoding.upper()}, or the encoding is mixed"
        raise InputError(f"{name}, line {line}: {cause}; save it as UTF-8") from None
    if rest := rest + line_ends.decode("", final=True):
        yield _marked(rest, encoding)


def _marked(piece: str, encoding: str) -> str:
    if encoding in _CODE_PAGES:
        piece = _Guessed(piece)
        piece.code_page = encoding
    return piece


def _decoded(blocks: Iterator[bytes], name: str) -> Iterator[tuple[str, str]]:
    """Text with its encoding. ASCII says nothing of that, so it is judged from where other bytes begin."""
    for block in blocks:
        if not block.isascii() or b"\0" in block:
            block += next(blocks, b"")  # they may begin at the very end
            start = next(re.finditer(rb"[^\x01-\x7f]", block)).start()
            encoding = _encoding(block[max(start - 200, 0) :], name)
            yield from ((text, encoding) for text in codecs.iterdecode(chain([block], blocks), encoding))
            return
        yield block.decode(), "ascii"


def _encoding(sample: bytes, name: str) -> str:
    import chardet  # slow to import, and most files are ASCII

    candidates = [*_UNICODE, *_CODE_PAGES]
    found = chardet.detect(sample, include_encodings=candidates, no_match_encoding="utf-8", compat_names=False)
    encoding = found["encoding"] or "ascii"  # none, if a power cut has left NULs in the file
    if encoding in _CODE_PAGES:
        _log.warning("%s: read as %s; if names look wrong, save it as UTF-8", name, _CODE_PAGES[encoding])
    return "utf-8" if encoding == "ascii" else encoding
