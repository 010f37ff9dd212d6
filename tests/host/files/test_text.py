import io
import sys

import pytest

from temloop.files import text
from temloop.files.text import iter_bytes, iter_text, read_text
from temloop.model.errors import InputError

SAMPLE = "width = 10 # µs, 25 °C\nnext\n"


@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_every_encoding_and_line_end_gives_the_same_text(save, encoding, line_end):
    assert read_text(save(SAMPLE.replace("\n", line_end), encoding)) == SAMPLE


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_characters_and_line_ends_may_straddle_chunks(monkeypatch, encoding):
    monkeypatch.setattr(text, "CHUNK_BYTES", 4)
    content = SAMPLE.replace("\n", "\r\n").encode(encoding)
    blocks = list(iter_text("file", (bytes([byte]) for byte in content)))
    assert blocks == [(1, "width = 10 # µs, 25 °C\n"), (2, "next\n")]


def test_a_dash_is_standard_input(monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(b"a\r\nb")))
    assert read_text("-") == "a\nb"


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"PK\x03\x04rest", "export it as CSV"),
        (b"\x1f\x8brest", "gzip"),
        (b"first line\nsecond\0", "line 2: holds binary data"),
        (b"x" * (text.MAX_LINE_CHARACTERS + 1), "line 1: is over the limit"),
    ],
    ids=["workbook", "gzip", "binary", "long line"],
)
def test_what_is_not_text_is_named(save, content, message):
    with pytest.raises(InputError, match=message):
        read_text(save(content))


def test_missing_files_folders_and_large_files_are_refused(save, tmp_path):
    for path in (tmp_path / "absent", tmp_path):
        with pytest.raises(InputError, match="can't be read"):
            read_text(path)
    with pytest.raises(InputError, match="over the limit of 1 MB"):
        next(iter_bytes(save(b"x" * (2**20 + 1)), limit=2**20))
