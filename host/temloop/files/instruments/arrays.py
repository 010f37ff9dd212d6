"""Read WAV, NumPy and MATLAB files. Nothing in them is ever run: pickles and objects are refused."""

import io
import zipfile
import zlib
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from temloop.files.choices import Choices
from temloop.files.instruments.reading import MAX_BYTES, Reading, check_samples, check_values, split_runs
from temloop.files.instruments.settings import read_settings
from temloop.files.instruments.structure import Column
from temloop.files.instruments.timebase import find_axes, find_time_base
from temloop.files.rows import HEAD_LINES, MAX_CELLS, quoted
from temloop.files.text import CHUNK_BYTES, FilePath
from temloop.files.units import Unit, parse_unit, split_heading
from temloop.model.errors import InputError
from temloop.model.records import Floats, Waveform

MAT_HEADER_BYTES, MAT_COMPRESSED = 128, 15
# The names under which programs save a rate in hertz, or a step in seconds, with no unit.
RATE_NAMES, STEP_NAMES = ("fs", "sr", "rate", "samplerate", "sample_rate"), ("dt", "tinterval")


class Arrays(NamedTuple):
    """Columns of numbers by name, and the file's single values as lines of settings."""

    columns: dict[str, Floats]
    remarks: list[str]


def read_wav(data: bytes, choices: Choices) -> Reading:
    from scipy.io import wavfile

    path, stated = choices.path, int.from_bytes(data[4:8], "little")
    choices.refuse_rate()
    choices.unit(Unit("s"))
    choices.pick_run(1)
    # A program that streams its output leaves the size at its largest.
    if data.startswith(b"RIFF") and len(data) + 1 < stated + 8 < 0x7FFF0000:
        raise InputError(f"{path}: is cut short: it has {len(data):,} of {stated + 8:,} bytes")
    rate, samples = wavfile.read(io.BytesIO(data))
    check_samples(path, len(samples))
    if not (rate > 0 and len(samples)):
        raise InputError(f"{path}: holds no samples, or no sample rate")
    samples = samples.reshape(len(samples), -1)
    names, notes = (
        [f"channel {at + 1}" for at in range(samples.shape[1])],
        [f"a WAV file at {rate} samples a second"],
    )
    picked, time = choices.pick_signals(names), np.arange(len(samples)) / rate
    values = samples[:, picked].T.astype(float)
    if samples.dtype.kind != "f":
        half = 2.0 ** (8 * samples.dtype.itemsize - 1)
        values = values / half - (samples.dtype.kind == "u")
        full = np.abs(values) > 1 - 2 / min(half, 2**15)
        notes += [
            "full scale is 1",
            *["it stays at full scale in places, so it has clipped"]
            * bool((full[:, 1:] & full[:, :-1]).any()),
        ]
    for at, value in zip(picked, values, strict=True):
        check_values(path, names[at], value)
    return Reading(
        [names[at] for at in picked],
        [Waveform(time, value) for value in values],
        notes,
        float(time[-1]),
        tick=1 / rate,
    )


def load_npy(path: FilePath, data: bytes) -> Arrays:
    return _arrays(path, {"": _npy(path, data)})


def load_npz(path: FilePath, archive: zipfile.ZipFile) -> Arrays:
    return _arrays(
        path, {name.removesuffix(".npy"): _npy(path, archive.read(name)) for name in archive.namelist()}
    )


def _npy(path: FilePath, data: bytes) -> NDArray[Any]:
    """The header is read first, so that it can't ask for more memory than the file fills."""
    file, formats = io.BytesIO(data), np.lib.format
    read_header = (
        formats.read_array_header_1_0 if formats.read_magic(file) == (1, 0) else formats.read_array_header_2_0
    )
    shape, _, kind = read_header(file)
    if kind.hasobject:
        raise InputError(f"{path}: holds pickled objects, which could run code: save plain arrays of numbers")
    if np.prod(shape, dtype=float) * kind.itemsize > len(data):
        raise InputError(f"{path}: is cut short: it lacks part of an array of shape {shape}")
    return np.asarray(np.load(io.BytesIO(data), allow_pickle=False))


def load_mat(path: FilePath, data: bytes) -> Arrays:
    from scipy.io import loadmat

    if data.startswith(b"MATLAB 7.3"):
        raise InputError(f"{path}: is a MATLAB 7.3 file: save it again with `save -v7`")
    at, unpacked = MAT_HEADER_BYTES, 0
    while at + 8 <= len(data):
        kind, size = np.frombuffer(data, "<u4" if data[126:128] == b"IM" else ">u4", 2, at).tolist()
        packed, unpacker = (
            data[at + 8 : at + 8 + size] if kind == MAT_COMPRESSED else b"",
            zlib.decompressobj(),
        )
        while packed:
            unpacked, packed = (
                unpacked + len(unpacker.decompress(packed, 16 * CHUNK_BYTES)),
                unpacker.unconsumed_tail,
            )
            check_unpacked(path, unpacked)
        at += 8 + size
    found: dict[str, Any] = {}
    for name, value in loadmat(io.BytesIO(data), simplify_cells=True).items():
        found |= value if isinstance(value, dict) else {} if name.startswith("__") else {name: value}
    return _arrays(
        path, {name: np.asarray(value) for name, value in found.items() if not isinstance(value, list)}
    )


def check_unpacked(path: FilePath, size: int) -> None:
    if size > MAX_BYTES:
        raise InputError(f"{path}: unpacks to over the limit of {MAX_BYTES >> 20} MB")


def _arrays(path: FilePath, named: Mapping[str, NDArray[Any]]) -> Arrays:
    """A matrix gives a column for each line along its longer side."""
    columns: dict[str, Any] = {}
    remarks = []
    for name, whole in named.items():
        for field in whole.dtype.names or [""]:
            array, label = (whole[field] if field else whole).squeeze(), field or name
            if not array.ndim:
                unit = " Hz" * (label.lower() in RATE_NAMES) + " s" * (label.lower() in STEP_NAMES)
                remarks.append(f"{({' Hz': 'rate', ' s': 'dt'}).get(unit, label)}: {array}{unit}")
            elif array.dtype.kind == "c":
                raise InputError(
                    f"{path}: {quoted(label or 'its array')} is complex, so it is no waveform in time"
                )
            elif array.dtype.kind in "fiub" and array.ndim <= 2 and array.size:
                lines = np.atleast_2d(array.T if len(array) >= array.shape[-1] else array)
                check_samples(path, lines.shape[1] * max(len(lines) / 16, 1))
                numbered = [f"{label} column {at}".strip() for at in range(min(len(lines), MAX_CELLS))]
                columns |= dict(
                    zip(numbered if len(lines) > 1 else [label], lines.astype(float), strict=False)
                )
    if not columns:
        raise InputError(f"{path}: holds no list or matrix of real numbers")
    return Arrays(columns, remarks)


def read_arrays(arrays: Arrays, choices: Choices) -> Reading:
    path, names, values = choices.path, list(arrays.columns), list(arrays.columns.values())
    columns = [
        Column(
            at,
            "" if "column " in name and at == 0 else name,
            split_heading(name)[1],
            value[:HEAD_LINES].tolist(),
        )
        for at, (name, value) in enumerate(arrays.columns.items())
    ]
    axes, settings = find_axes(columns, choices), read_settings(arrays.remarks)
    axis = next((each for each in axes if each.is_time), axes[-1] if axes else None)
    if not (signals := [column for column in columns if column not in axes]):
        raise InputError(
            f"{path}: has times but no values; if they are spikes, name their unit with --time-unit"
        )
    base = find_time_base(columns, axis, settings, choices)
    picked = [signals[at] for at in choices.pick_signals([each.label for each in signals])]
    counts = values[axis.place] if axis else np.arange(len(values[picked[0].place]), dtype=float)
    for column in (*filter(None, [axis]), *picked):
        check_values(path, column.label, values[column.place])
        if len(values[column.place]) != len(counts):
            raise InputError(
                f"{path}: {quoted(names[column.place])} has {len(values[column.place])} values for "
                f"{len(counts)} times"
            )
    time = base.seconds(counts)
    run = (runs := split_runs(time))[choices.pick_run(len(runs))]
    if (falls := np.diff(time[run]) < 0).any():
        raise InputError(f"{path}, sample {run.start + falls.argmax() + 2}: is earlier than the one before")
    units = [parse_unit(column.unit) or Unit("") for column in picked]
    waveforms = [
        Waveform(time[run], values[each.place][run] / unit.per_base)
        for each, unit in zip(picked, units, strict=True)
    ]
    return Reading(
        [column.label for column in picked], waveforms, [base.note], float(time[run][-1]), tick=base.tick
    )
