"""A user's file as text, whether it is plain, compressed or a workbook."""

import bz2
import csv
import gzip
import io
import lzma
import shutil
import sys
import warnings
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from datetime import datetime
from functools import partial
from itertools import chain, islice
from os import PathLike
from tempfile import TemporaryFile
from typing import IO, Any, BinaryIO, NamedTuple

from station_daemon.basics.errors import InputError
from station_daemon.basics.text import decode_blocks

FilePath = str | PathLike[str]
Sheet = tuple[str, Iterator[str]]  # a name for messages, and text in pieces of whole lines


class Rendered(NamedTuple):
    """A table that a caller holds in memory, as text whose first line is the header."""

    name: str
    pieces: Callable[[], Iterator[str]]


Source = FilePath | Rendered

_BLOCK_BYTES = 1 << 19
_ZIP = b"PK\x03\x04"
_UNPACKERS: dict[bytes, Callable[[IO[bytes]], Any]] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
_UNPACKING_ERRORS = (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, RuntimeError)
_MOST_EXPANSION, _FREE_EXPANSION_BYTES = 200, 1 << 24  # tables shrink by 3 to 30 times
_MOST_WORKBOOK_BYTES = 1 << 29  # unpacked: a full sheet of a million rows
_MOST_SHEETS, _MOST_SHEET_ROWS, _MOST_SHEET_COLUMNS = 1000, 1 << 20, 501  # one column more than a table may have


def open_bytes(path: FilePath) -> AbstractContextManager[BinaryIO]:
    """ "-" is standard input."""
    if str(path) == "-":
        return nullcontext(sys.stdin.buffer)
    try:
        return open(path, "rb")
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None


def lines_of(pieces: Iterable[str]) -> Iterator[str]:
    return (line for piece in pieces for line in piece.removesuffix("\n").split("\n"))


def as_csv(rows: Iterable[Iterable[str]]) -> str:
    csv.writer(text := io.StringIO(), lineterminator="\n").writerows(rows)
    return text.getvalue()


@contextmanager
def open_text(path: FilePath) -> Iterator[Sheet]:
    with open_sheets(path) as sheets:
        yield sheets[0]


@contextmanager
def open_sheets(path: Source) -> Iterator[list[Sheet]]:
    """A workbook's sheets as CSV, or any other file as one sheet. The content tells which, and not the name."""
    if isinstance(path, Rendered):
        yield [(path.name, path.pieces())]
        return
    name = "standard input" if str(path) == "-" else str(path)
    with ExitStack() as stack:
        file: IO[bytes] = stack.enter_context(open_bytes(path))
        head = file.read(_BLOCK_BYTES)
        signature = next((start for start in (_ZIP, *_UNPACKERS) if head.startswith(start)), None)
        if signature is None:
            yield [(name, decode_blocks(chain([head], iter(partial(file.read, _BLOCK_BYTES), b"")), name))]
            return
        if not file.seekable():
            pipe, file = file, stack.enter_context(TemporaryFile())
            file.write(head)
            shutil.copyfileobj(pipe, file)
        most_bytes = _FREE_EXPANSION_BYTES + _MOST_EXPANSION * file.seek(0, io.SEEK_END)
        file.seek(0)
        with _unpacking(name):
            archive = zipfile.ZipFile(file) if signature == _ZIP else None
            is_workbook = archive and "xl/workbook.xml" in archive.namelist()
            member = None if is_workbook else _only_member(archive, name) if archive else _UNPACKERS[signature](file)
        if member:
            yield [(name, decode_blocks(_unpacked(stack.enter_context(member), name, most_bytes), name))]
        elif archive and sum(each.file_size for each in archive.filelist) > min(most_bytes, _MOST_WORKBOOK_BYTES):
            raise InputError(f"{name}: the workbook is too large once unpacked; save it as CSV")
        else:
            yield _sheets(file, name)


@contextmanager
def _unpacking(name: str, errors: tuple[type[Exception], ...] = _UNPACKING_ERRORS) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except errors as error:
        raise InputError(f"{name}: cannot be unpacked, so it is damaged, cut short or locked: {error}") from None


def _only_member(archive: zipfile.ZipFile, name: str) -> IO[bytes]:
    members = [each for each in archive.namelist() if not each.endswith("/") and not each.startswith("__MACOSX")]
    if "content.xml" in members:
        raise InputError(f"{name}: this is an OpenDocument file; save it as .xlsx or CSV")
    if len(members) != 1:
        raise InputError(f"{name}: this zip archive holds {len(members)} files; unpack it, and name the ones to read")
    return archive.open(members[0])


def _unpacked(file: IO[bytes], name: str, most_bytes: int) -> Iterator[bytes]:
    with _unpacking(name):
        for count, block in enumerate(iter(partial(file.read, _BLOCK_BYTES), b"")):
            if not count and block[257:262] == b"ustar":
                raise InputError(f"{name}: this is a tar archive; unpack it, and name the files to read")
            if count * _BLOCK_BYTES > most_bytes:
                raise InputError(f"{name}: it unpacks to over {_MOST_EXPANSION} times its size; unpack it first")
            yield block


@contextmanager
def _reading_workbook(name: str) -> Iterator[None]:
    """openpyxl warns of styles that do not matter here, and fails on a damaged file with errors of every kind."""
    with _unpacking(name, (Exception,)), warnings.catch_warnings(action="ignore"):
        yield


def _sheets(file: IO[bytes], name: str) -> list[Sheet]:
    try:
        import openpyxl
    except ImportError:
        raise InputError(f"{name}: reading a workbook needs sferic[central]; or save it as CSV") from None
    with _reading_workbook(name):
        sheets = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False).worksheets
    if not 0 < len(sheets) <= _MOST_SHEETS:
        raise InputError(f"{name}: a workbook must have from 1 to {_MOST_SHEETS} sheets with cells")
    names = [f"{name}, sheet {sheet.title[:40]!r}" if len(sheets) > 1 else name for sheet in sheets]
    return [(its_name, _sheet_text(sheet, its_name)) for its_name, sheet in zip(names, sheets, strict=True)]


def _sheet_text(sheet: Any, name: str) -> Iterator[str]:
    """A line for each row, so that a line's number in a message is the row's."""
    sheet.reset_dimensions()  # some programs state too few rows
    rows = sheet.iter_rows(values_only=True)
    for _ in range(0, _MOST_SHEET_ROWS + 1, 2048):
        with _reading_workbook(name):
            some = [list(map(_cell_text, row[:_MOST_SHEET_COLUMNS])) for row in islice(rows, 2048)]
        if not some:
            return
        width = max(map(len, some))
        yield as_csv(row + [""] * (width - len(row)) for row in some)
    raise InputError(f"{name}: the sheet has over {_MOST_SHEET_ROWS} rows")


def _cell_text(value: object) -> str:
    if isinstance(value, datetime):
        return value.isoformat().removesuffix("T00:00:00")
    if isinstance(value, float):
        return repr(value).removesuffix(".0")
    return "" if value is None else " ".join(str(value).split())
