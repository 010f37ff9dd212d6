"""Hand a file to the reader that its first bytes call for."""

import io
import re
import zipfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import chain
from pathlib import Path
from typing import IO

from temloop.files.choices import Choices
from temloop.files.foreign import refuse_foreign
from temloop.files.instruments import sigrok, stored
from temloop.files.instruments.arrays import read_arrays
from temloop.files.instruments.audio import read_audio
from temloop.files.instruments.delimited import read_delimited
from temloop.files.instruments.isf import read_isf
from temloop.files.instruments.physionet import WFDB, is_wfdb, read_wfdb
from temloop.files.instruments.raw import is_raw, read_raw
from temloop.files.instruments.reading import MAX_BYTES, Reading, as_damaged, check_unpacked
from temloop.files.instruments.scopes import SCOPES, read_scope
from temloop.files.instruments.vcd import is_vcd, read_vcd
from temloop.files.text import FilePath, iter_bytes, preview

NPY, MAT, ZIP = "a NumPy array", "a MATLAB file", "a zip archive"
# MATLAB 4 has no mark: a matrix's type, rows, columns, realness and the length of its name, then that.
_MAT_4 = rb"(?s:[\x00-\x34]\0\0\0.{8}[\0\1]\0\0\0[\x02-\x40]\0\0\0[A-Za-z]\w*\0)"
ARRAYS = {NPY: rb"\x93NUMPY", MAT: rb"MATLAB \d\.\d MAT-file|" + _MAT_4, ZIP: rb"PK\x03\x04"}
READERS = {
    "a WAV file": (rb"(?s:(?:RIF[FX]|RF64|BW64).{4}WAVE)", read_audio),
    "a FLAC file": (rb"fLaC", read_audio),
    "an AIFF file": (rb"(?s:FORM.{4}AIF[FC])", read_audio),
    "a NIST SPHERE file": (rb"NIST_1A", read_audio),
    "an Ogg file": (rb"OggS\0", read_audio),
    "a Tektronix ISF file": (rb"(?is::?WFM(?:P|OUTP).{0,2000}CURVE? *#[1-9])", read_isf),
    **{kind: (mark, read_scope) for kind, (mark, _) in SCOPES.items()},
}


def binary_kind(path: FilePath, first: bytes) -> str | None:
    """In words; None for text, or for a format that is unknown. Fails on one that is known and not read."""
    marks = ARRAYS | {kind: mark for kind, (mark, _) in READERS.items()}
    kind = (
        WFDB if is_wfdb(path) else next((kind for kind, mark in marks.items() if re.match(mark, first)), None)
    )
    if kind is None:
        refuse_foreign(path, first)
    return kind


def read_instrument(choices: Choices, content: Iterable[bytes] | None = None) -> Reading:
    """Read the chosen signals. `content` is the file's bytes, from a caller that has begun to read them."""
    with open_instrument(choices, content) as found:
        return found if isinstance(found, Reading) else read_arrays(found, choices)


@contextmanager
def open_instrument(
    choices: Choices, content: Iterable[bytes] | None = None
) -> Iterator[Reading | stored.Arrays]:
    """The same; but bare arrays, which may be spikes, are left for the caller to understand meanwhile."""
    path = choices.path
    chunks = iter(iter_bytes(path, limit=MAX_BYTES) if content is None else content)
    first = next(chunks, b"")
    if (kind := binary_kind(path, first)) is None:
        start = preview(first)
        reader = read_raw if is_raw(start) else read_vcd if is_vcd(start) else read_delimited
        yield reader(chain([first], chunks), choices)
        return
    with as_damaged(path, kind), _seekable(path, first, chunks) as file:
        if kind == WFDB:
            yield read_wfdb(choices)
        elif kind == ZIP:
            yield _unpacked(zipfile.ZipFile(file), choices)
        elif kind in ARRAYS:
            yield (stored.load_npy if kind == NPY else stored.load_mat)(path, file)
        else:
            yield READERS[kind][1](file, kind, choices)


@contextmanager
def _seekable(path: FilePath, first: bytes, rest: Iterable[bytes]) -> Iterator[IO[bytes]]:
    """The file itself, so that only what is needed is read; or else all that came through the pipe."""
    if Path(path).is_file():
        with Path(path).open("rb") as file:
            if file.read(len(first)) == first:
                file.seek(0)
                yield file
                return
    yield io.BytesIO(b"".join([first, *rest]))


def _unpacked(archive: zipfile.ZipFile, choices: Choices) -> Reading | stored.Arrays:
    if all(name.endswith(".npy") for name in archive.namelist()):
        return stored.load_npz(choices.path, archive)
    if not sigrok.is_session(archive):
        refuse_foreign(choices.path, b"PK\x03\x04")
    check_unpacked(choices.path, sum(each.file_size for each in archive.infolist()))
    return sigrok.read_session(archive, choices)
