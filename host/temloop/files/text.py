"""Turn a file or a pipe into text, whichever program saved it.

A byte-order mark names the encoding. Without one, UTF-16 shows by its zero bytes, and anything else
is UTF-8, with stray bytes read as Windows-1252. Every kind of line end becomes a line feed.
"""

import codecs
import io
import sys
from collections.abc import Iterable, Iterator
from contextlib import nullcontext
from itertools import chain
from os import PathLike
from pathlib import Path

from temloop.files.foreign import refuse_foreign
from temloop.model.errors import InputError

FilePath = str | PathLike[str]

CHUNK_BYTES = 1 << 20
PREVIEW_BYTES = 1 << 16
MAX_LINE_CHARACTERS = 1 << 20
MAX_TEXT_BYTES = 64 << 20

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",  # before UTF-16, whose mark it begins with
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_STRAY_BYTES = "temloop.windows-1252"


def _read_stray_bytes(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error(_STRAY_BYTES, _read_stray_bytes)


def iter_bytes(path: FilePath, *, limit: int | None = None) -> Iterator[bytes]:
    """Read a file, a pipe or `-` (standard input) once, in chunks. Fails past `limit` bytes."""
    try:
        piped = str(path) == "-"
        with nullcontext(sys.stdin.buffer) if piped else Path(path).open("rb") as stream:
            stated, seen = 0 if piped else Path(path).stat().st_size, 0
            while chunk := stream.read(CHUNK_BYTES):
                seen += len(chunk)
                if limit is not None and max(stated, seen) > limit:
                    raise InputError(f"{path}: is over the limit of {limit >> 20} MB for a file of this kind")
                yield chunk
    except OSError as error:
        raise InputError(f"{path}: can't be read: {error.strerror}") from error


def find_encoding(start: bytes) -> str:
    """The encoding that a file's first bytes show."""
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    even, odd = start[0:64:2], start[1:64:2]
    if odd.count(0) > len(odd) / 2 > even.count(0):
        return "utf-16-le"
    if even.count(0) > len(even) / 2 > odd.count(0):
        return "utf-16-be"
    return "utf-8"


def preview(start: bytes) -> str:
    """The beginning of a file as text, good enough to tell its format, even if binary data follow."""
    return (
        start[:PREVIEW_BYTES]
        .decode(find_encoding(start), "replace")
        .replace("\r\n", "\n")
        .replace("\r", "\n")
    )


def _decode(path: FilePath, content: Iterable[bytes]) -> Iterator[str]:
    chunks, start = iter(content), b""
    while len(start) < CHUNK_BYTES and (chunk := next(chunks, None)) is not None:
        start += chunk
    refuse_foreign(path, start)
    encoding = find_encoding(start)
    errors = _STRAY_BYTES if encoding.startswith("utf-8") else "replace"
    decoder = io.IncrementalNewlineDecoder(codecs.getincrementaldecoder(encoding)(errors), translate=True)
    for chunk in chain([start], chunks):
        yield decoder.decode(chunk)
    yield decoder.decode(b"", final=True)


def iter_text(path: FilePath, content: Iterable[bytes]) -> Iterator[tuple[int, str]]:
    """Decode `content` into blocks of whole lines, each with the number of its first line."""
    line, rest = 1, ""
    for text in _decode(path, content):
        text = rest + text
        if "\0" in text:
            place = line + text.count("\n", 0, text.index("\0"))
            raise InputError(
                f"{path}, line {place}: holds binary data, so it is damaged, or of a format that isn't "
                "known: export it as CSV"
            )
        end = text.rfind("\n") + 1
        block, rest = text[:end], text[end:]
        if block:
            yield line, block
            line += block.count("\n")
        if len(rest) > MAX_LINE_CHARACTERS:
            raise InputError(f"{path}, line {line}: is over the limit of {MAX_LINE_CHARACTERS} characters")
    if rest := rest.rstrip("\x1a"):  # DOS programs end a file with Ctrl-Z
        yield line, rest


def read_text(path: FilePath) -> str:
    """The whole text of a file of up to 64 MB, with line feeds for line ends."""
    return "".join(block for _, block in iter_text(path, iter_bytes(path, limit=MAX_TEXT_BYTES)))
