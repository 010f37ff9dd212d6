"""Hand a file to the reader that its first bytes call for."""

import io
import re
import zipfile
from collections.abc import Iterable
from itertools import chain

from temloop.files.choices import Choices
from temloop.files.instruments import arrays, libraries, sigrok
from temloop.files.instruments.delimited import read_delimited
from temloop.files.instruments.raw import is_raw, read_raw
from temloop.files.instruments.reading import MAX_BYTES, Reading, as_damaged
from temloop.files.instruments.vcd import is_vcd, read_vcd
from temloop.files.text import FilePath, iter_bytes, preview
from temloop.model.errors import InputError

WAV, NPY, MAT, ZIP = "a WAV file", "a NumPy array", "a MATLAB file", "a zip archive"
MARKS = {
    WAV: rb"(?s:(?:RIF[FX]|RF64).{4}WAVE)",
    NPY: rb"\x93NUMPY",
    MAT: rb"MATLAB \d\.\d MAT-file",
    ZIP: rb"PK\x03\x04",
}


def binary_kind(path: FilePath, first: bytes) -> str | None:
    """In words; None for text, or for a format that is unknown."""
    own = (kind for kind, mark in MARKS.items() if re.match(mark, first))
    return libraries.WFDB if libraries.is_wfdb(path) else next(own, None) or libraries.scope_kind(first)


def read_instrument(choices: Choices, content: Iterable[bytes] | None = None) -> Reading:
    """Read the chosen signals. `content` is the file's bytes, from a caller that has begun to read them."""
    found = open_instrument(choices, content)
    return found if isinstance(found, Reading) else arrays.read_arrays(found, choices)


def open_instrument(choices: Choices, content: Iterable[bytes] | None = None) -> Reading | arrays.Arrays:
    """The same; but bare arrays, which may be spikes, are left for the caller to understand."""
    path = choices.path
    chunks = iter(iter_bytes(path, limit=MAX_BYTES) if content is None else content)
    first = next(chunks, b"")
    if (kind := binary_kind(path, first)) is None:
        start = preview(first)
        reader = read_raw if is_raw(start) else read_vcd if is_vcd(start) else read_delimited
        return reader(chain([first], chunks), choices)
    with as_damaged(path, kind):
        if kind == libraries.WFDB:
            return libraries.read_wfdb(choices)
        data = b"".join([first, *chunks])
        if kind == ZIP:
            return _unpacked(zipfile.ZipFile(io.BytesIO(data)), choices)
        if kind in (NPY, MAT):
            return (arrays.load_npy if kind == NPY else arrays.load_mat)(path, data)
        return arrays.read_wav(data, choices) if kind == WAV else libraries.read_scope(data, kind, choices)


def _unpacked(archive: zipfile.ZipFile, choices: Choices) -> Reading | arrays.Arrays:
    arrays.check_unpacked(choices.path, sum(each.file_size for each in archive.infolist()))
    if sigrok.is_session(archive):
        return sigrok.read_session(archive, choices)
    if all(name.endswith(".npy") for name in archive.namelist()):
        return arrays.load_npz(choices.path, archive)
    raise InputError(
        f"{choices.path}: is a workbook, a saved capture or another zip archive; export it as CSV"
    )
