"""Hand a file to the reader that its first bytes call for."""

from collections.abc import Iterable
from itertools import chain

from temloop.files.choices import Choices
from temloop.files.instruments.delimited import read_delimited
from temloop.files.instruments.raw import is_raw, read_raw
from temloop.files.instruments.reading import Reading
from temloop.files.instruments.vcd import is_vcd, read_vcd
from temloop.files.text import iter_bytes, preview

MAX_BYTES = 2 << 30


def read_instrument(choices: Choices, content: Iterable[bytes] | None = None) -> Reading:
    """Read the chosen signals. `content` is the file's bytes, from a caller that has begun to read them."""
    chunks = iter(iter_bytes(choices.path, limit=MAX_BYTES) if content is None else content)
    first = next(chunks, b"")
    start = preview(first)
    reader = read_raw if is_raw(start) else read_vcd if is_vcd(start) else read_delimited
    return reader(chain([first], chunks), choices)
