import codecs

import pytest
from hypothesis import given
from hypothesis import strategies as st

from station_daemon.basics.errors import InputError
from station_daemon.basics.text import decode_blocks, decode_text

CYRILLIC = "station,lat\nАлматы,43°\nУсть-Каменогорск №2,49°\n"  # noqa: RUF001
WESTERN = "station,lat\nSão Tomé,0°\nMünchen-Süd,48°\nÅre,63°\n"


@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    ("text", "encoding"),
    [(CYRILLIC + WESTERN, name) for name in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")]
    + [(CYRILLIC, "cp1251"), (WESTERN, "cp1252"), ("lat\n43°N\n", "cp1252")],
)
def test_usual_encodings_give_the_same_text(text, encoding, line_end):
    assert decode_text(text.replace("\n", line_end).encode(encoding), "f") == text


def test_a_guessed_code_page_is_announced(caplog):
    decode_text(CYRILLIC.encode("cp1251"), "sites.csv")
    assert "sites.csv: read as Windows Cyrillic" in caplog.text


@pytest.mark.parametrize(
    ("names", "encoding"),
    [
        ("Łódź Kraków Gdańsk Białystok", "cp1250"),
        ("Poznań Wrocław", "cp1250"),
        ("İstanbul Şanlıurfa Muğla Eskişehir", "cp1254"),  # noqa: RUF001
        ("Diyarbakır Çanakkale", "cp1254"),  # noqa: RUF001
        ("Омск Томск Новосибирск", "cp1251"),
        ("München Köln Düsseldorf Gießen", "cp1252"),
        ("北京 上海 广州", "gbk"),
        ("東京タワー", "cp932"),
    ],
)
@pytest.mark.parametrize("plain_rows", [0, 30_000])
def test_names_in_a_code_page(names, encoding, plain_rows):
    text = "station,lat,lon\n" + "".join(f"{name},43.2567,76.9286\n" for name in ["a"] * plain_rows + names.split())
    assert decode_text(text.encode(encoding), "f") == text


@pytest.mark.parametrize("line_end", [b"\n", b"\r\n", b"\r"])
@pytest.mark.parametrize("start", [codecs.BOM_UTF8 + b"a", "Värü".encode()], ids=["marked", "unmarked"])
def test_utf8_that_goes_on_in_another_encoding_is_refused_with_its_line(start, line_end):
    lines = [start, *[b"plain"] * 50_000, "Roë".encode("cp1252"), b""]
    with pytest.raises(InputError, match=r"f, line 50002: byte 0xEB.*save it as UTF-8"):
        decode_text(line_end.join(lines), "f")


@pytest.mark.parametrize("count", [1, 5000])
def test_nuls_that_a_power_cut_left_do_not_change_the_encoding(count, caplog):
    blocks = [b"plain\n" * 100 + bytes(count), b"plain\n" * 50_000, CYRILLIC.encode()]
    assert "".join(decode_blocks(blocks, "f")) == b"".join(blocks).decode()
    assert not caplog.messages


def test_a_cut_through_the_first_letter_that_is_not_ascii():
    data = CYRILLIC.encode()
    assert "".join(decode_blocks([data[:13], data[13:]], "f")) == CYRILLIC


@pytest.mark.parametrize(
    ("data", "cause"),
    [(b"PK\x03\x04...", "workbook"), (b"\x1f\x8b\x08", "gzip"), (codecs.BOM_UTF16_LE + b"a\0b", "damaged UTF-16")],
)
def test_what_is_not_text_is_named(data, cause):
    with pytest.raises(InputError, match=cause):
        decode_text(data, "f")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "cp1251"])
def test_a_stream_may_be_cut_anywhere(encoding):
    text = "plain\n" * 30_000 + CYRILLIC * 5000
    data = text.replace("\n", "\r\n").encode(encoding)
    pieces = list(decode_blocks((data[start : start + 1001] for start in range(0, len(data), 1001)), "f"))
    assert "".join(pieces) == text
    assert len(pieces) > 3
    assert all(piece.endswith("\n") for piece in pieces)


def test_an_endless_line_is_refused():
    with pytest.raises(InputError, match="megabyte"):
        next(decode_blocks(iter(lambda: b"x" * 100_000, b""), "f"))


@given(st.text(st.characters(exclude_categories=["Cs", "Cc"], exclude_characters="\ufeff")))
def test_utf8_is_never_taken_for_anything_else(text):
    assert decode_text(f"a{text}".encode(), "f") == f"a{text}"
