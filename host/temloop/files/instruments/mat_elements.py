"""Check a MATLAB 5 file's elements before SciPy reads it, since a wrong type of element crashes SciPy."""

import struct
import zlib
from collections.abc import Iterator
from typing import IO

from temloop.files.instruments.reading import check_unpacked
from temloop.files.text import CHUNK_BYTES, FilePath

MAT_HEADER_BYTES, TAG_BYTES = 128, 8
MATRIX, COMPRESSED, PLAIN_TYPES = 14, 15, {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
SPARSE, PLAIN_CLASSES, COMPLEX_FLAG = 5, range(4, 16), 0x800


def check_elements(path: FilePath, file: IO[bytes], order: str) -> None:
    """Raises ValueError or zlib.error if it is damaged. A compressed element has a checksum of its own."""
    unpacked = 0
    for kind, size in _elements(file, MAT_HEADER_BYTES, file.seek(0, 2), order):
        if kind != COMPRESSED:
            _check_matrix(file, size, order)
            continue
        packed, unpacker = file.read(size), zlib.decompressobj()
        while packed:
            unpacked += len(unpacker.decompress(packed, 16 * CHUNK_BYTES))
            packed = unpacker.unconsumed_tail
            check_unpacked(path, unpacked)
        if not unpacker.eof:
            raise ValueError("a compressed element is cut short")


def _elements(file: IO[bytes], start: int, end: int, order: str) -> Iterator[tuple[int, int]]:
    """Each one's type and size, with the file at its data. A small one lies within its tag."""
    while start + TAG_BYTES <= end:
        file.seek(start)
        kind, size = struct.unpack(f"{order}II", file.read(TAG_BYTES))
        kind, size = (kind & 0xFFFF, 0) if kind >> 16 else (kind, size)
        if start + TAG_BYTES + size > end:
            raise ValueError("an element is longer than what holds it")
        yield kind, size
        start += TAG_BYTES + size + -size % TAG_BYTES * (kind != COMPRESSED)


def _check_matrix(file: IO[bytes], size: int, order: str) -> None:
    start, kinds, flags = file.tell(), list[int](), 0
    for kind, own in _elements(file, start, start + size, order):
        if not kinds:
            (flags,) = struct.unpack(f"{order}I", file.read(4))
        elif kind == MATRIX:
            _check_matrix(file, own, order)
        kinds.append(kind)
    # Its flags, sides and name; then its real and imaginary parts, after a sparse one's indices.
    count = 4 + bool(flags & COMPLEX_FLAG) + 2 * (flags & 0xFF == SPARSE)
    if flags & 0xFF in PLAIN_CLASSES and not (len(kinds) == count and PLAIN_TYPES.issuperset(kinds)):
        raise ValueError("a matrix lacks its numbers")
