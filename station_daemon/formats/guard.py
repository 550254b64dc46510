"""Text in a cell of CSV, kept from being run as a formula or split by a spreadsheet."""

import re

_NEEDS_GUARD = re.compile(r"'*[=+\-@#\s]")
_NEEDS_QUOTES = re.compile(r'[",;\t\r\n]')  # `csv` knows one separator, but a spreadsheet may split at any of these


def csv_text(text: str) -> str:
    """An apostrophe goes before what would be a formula or a comment."""
    text = f"'{text}" if _NEEDS_GUARD.match(text) else text
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text


def unguarded(cell: str) -> str:
    return cell.removeprefix("'") if _NEEDS_GUARD.match(cell) else cell
