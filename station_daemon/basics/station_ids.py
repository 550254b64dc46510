"""Which names are station ids, in any script. An id is safe in a topic, a file's name and the broker's access list."""

import re
import unicodedata

_PLAIN = re.compile(r"\w[\w.-]{0,63}")  # `\w` lacks the marks with which many scripts write vowels and tones
_NON_JOINER, _JOINER = "\u200c", "\u200d"
_TSHEG = "\u0f0b"  # ends each syllable of Tibetan
_VIRAMA = 9  # a combining class
_INVISIBLE_MARK = re.compile("[\u034f\u17b4\u17b5\u180b-\u180f\ufe00-\ufe0f\U000e0100-\U000e01ef]")


def _continues_a_word(before: str, character: str) -> bool:
    """Joiners are invisible, so they count only where they are spelling: after a virama, or as in Persian."""
    if character in (_NON_JOINER, _JOINER):
        in_persian = character == _NON_JOINER and unicodedata.bidirectional(before) == "AL"
        return in_persian or unicodedata.combining(before) == _VIRAMA
    is_mark = unicodedata.category(character) in ("Mn", "Mc") and not _INVISIBLE_MARK.match(character)
    return (is_mark or character == _TSHEG) and unicodedata.category(before)[0] in "LM"


class StationIdPattern:
    """Stands for a regular expression, since `re` has no class for marks."""

    def fullmatch(self, name: str) -> bool:
        """Brokers compare bytes, so of the ways to encode a name with marks, only NFC is an id."""
        if _PLAIN.fullmatch(name):
            return True
        pairs = zip(" " + name, name[:65], strict=False)
        plain = "".join("_" if _continues_a_word(before, character) else character for before, character in pairs)
        return _PLAIN.fullmatch(plain) is not None and unicodedata.is_normalized("NFC", name)


def typed_id(text: str) -> str:
    """The id that was meant, however the keyboard encodes its marks. What is an id already never changes."""
    return text if _PLAIN.fullmatch(text) else unicodedata.normalize("NFC", text)


def look_alike(first: str, second: str) -> bool:
    """Whether two ids differ at most in case, in joiners, or in how their letters are encoded."""
    unjoined = (name.replace(_NON_JOINER, "").replace(_JOINER, "") for name in (first, second))
    return len({unicodedata.normalize("NFKC", name).casefold() for name in unjoined}) == 1
