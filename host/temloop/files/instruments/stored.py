"""List what a NumPy or MATLAB file holds. Nothing in it is ever run: pickles and objects are refused."""

import math
import zipfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from temloop.files.instruments.mat_elements import MAT_HEADER_BYTES, check_elements
from temloop.files.instruments.reading import check_samples
from temloop.files.rows import MAX_CELLS
from temloop.files.text import CHUNK_BYTES, FilePath
from temloop.model.errors import InputError
from temloop.model.records import Floats

# So many values of a flat array, from a first one on, at a stride.
Fetch = Callable[[int, int, int], NDArray[Any]]


@dataclass(frozen=True)
class Stored:
    """A list of numbers. `read` gives its first so many, and `within` names its struct, with a last dot."""

    within: str
    name: str
    length: int
    read: Callable[[int], Floats]


@dataclass(frozen=True)
class Arrays:
    """A file's lists; its single values, by struct and name; and why each other variable is of no use."""

    columns: list[Stored] = field(default_factory=list)
    values: dict[tuple[str, str], Any] = field(default_factory=dict)
    unusable: dict[str, str] = field(default_factory=dict)


def load_npy(path: FilePath, file: IO[bytes]) -> Arrays:
    _add_npy(path, arrays := Arrays(), "", file, file.seek(0, 2))
    return arrays


def load_npz(path: FilePath, archive: zipfile.ZipFile) -> Arrays:
    arrays = Arrays()
    for each in archive.infolist():
        _add_npy(path, arrays, each.filename.removesuffix(".npy"), archive.open(each), each.file_size)
    return arrays


def _add_npy(path: FilePath, arrays: Arrays, name: str, file: IO[bytes], size: int) -> None:
    """Only the header is read here, and later only the values that are asked for."""
    file.seek(0)
    formats = np.lib.format
    read_header = (
        formats.read_array_header_1_0 if formats.read_magic(file) == (1, 0) else formats.read_array_header_2_0
    )
    (shape, by_columns, kind), start = read_header(file), file.tell()
    if kind.hasobject:
        raise InputError(f"{path}: holds pickled objects, which could run code: save plain arrays of numbers")
    if math.prod(shape) * kind.itemsize > size - start:
        raise InputError(f"{path}: is cut short: it lacks part of an array of shape {shape}")

    def fetch(part: str, first: int, stride: int, count: int) -> NDArray[Any]:
        file.seek(start + first * kind.itemsize)
        at_once = max(16 * CHUNK_BYTES // (stride * kind.itemsize), 1)
        pieces = (
            np.frombuffer(file.read(min(at_once, count - done) * stride * kind.itemsize), kind)[::stride]
            for done in range(0, count, at_once)
        )
        return np.concatenate([(each[part] if part else each).copy() for each in pieces])

    for part in kind.names or [""]:
        own = kind[part] if part else kind
        _add(
            path,
            arrays,
            "",
            part or name,
            shape[::-1] if by_columns else shape,
            own,
            partial(fetch, part),
            by_columns,
        )


def load_mat(path: FilePath, file: IO[bytes]) -> Arrays:
    from scipy.io import loadmat, whosmat

    if (header := file.read(MAT_HEADER_BYTES)).startswith(b"MATLAB 7.3"):
        raise InputError(f"{path}: is a MATLAB 7.3 file: save it again with `save -v7`")
    file.seek(0)
    for _, shape, _ in whosmat(file):
        check_samples(path, math.prod(shape))
    if header.startswith(b"MATLAB"):
        check_elements(path, file, "<" if header[126:] == b"IM" else ">")
    file.seek(0)
    arrays = Arrays()
    named = {name: value for name, value in loadmat(file, simplify_cells=True).items() if name[:2] != "__"}
    for within, name, value in _flattened("", named):
        flat = np.ravel(value)
        _add(path, arrays, within, name, np.shape(value), flat.dtype, partial(_of_flat, flat), False)
    return arrays


def _of_flat(flat: NDArray[Any], first: int, stride: int, count: int) -> NDArray[Any]:
    return flat[first::stride][:count]


def _flattened(within: str, named: dict[str, Any]) -> Iterator[tuple[str, str, Any]]:
    """The elements of a struct array or of a cell array are numbered from 1, as in MATLAB."""
    for name, value in named.items():
        if isinstance(value, dict):
            yield from _flattened(f"{within}{name}.", value)
        elif isinstance(value, list) or (
            isinstance(value, np.ndarray) and value.dtype == object and value.ndim
        ):
            yield from _flattened(within, {f"{name}({at})": each for at, each in enumerate(value, 1)})
        else:
            yield within, name, value


def _add(
    path: FilePath,
    arrays: Arrays,
    within: str,
    name: str,
    shape: tuple[int, ...],
    kind: np.dtype[Any],
    fetch: Fetch,
    by_columns: bool,
) -> None:
    """A matrix gives a list for each line along its longer side. `shape` is in the order of storage."""
    sides = [each for each in shape if each != 1]
    if not sides and kind.kind in "fiubUS":
        arrays.values[within, name] = fetch(0, 1, 1)[0]
    elif kind.kind == "c":
        arrays.unusable[within + name] = "is complex, so it is no waveform in time"
    elif kind.kind not in "fiubmM" or kind.shape or len(sides) not in (1, 2) or not min(sides):
        arrays.unusable[within + name] = "is no list or matrix of numbers"
    else:
        rows, width = [*sides, 1][:2]
        down = rows > width or (rows == width and not by_columns)
        check_samples(path, max(rows, width))
        for at in range(min(rows, width, MAX_CELLS)):
            label = f"{name} column {at}".strip() if min(rows, width) > 1 else name
            line = partial(
                _numbers, partial(fetch, *((at, width) if down else (at * width, 1))), max(rows, width)
            )
            arrays.columns.append(
                Stored(within, label + " (s)" * (kind.kind in "mM"), max(rows, width), line)
            )


def _numbers(fetch: Callable[[int], NDArray[Any]], length: int, count: int) -> Floats:
    """Durations become seconds, and dates seconds from the first."""
    values = fetch(min(count, length))
    values = values - values[0] if values.dtype.kind == "M" else values
    return np.asarray(values / np.timedelta64(1, "s") if values.dtype.kind == "m" else values, float)
