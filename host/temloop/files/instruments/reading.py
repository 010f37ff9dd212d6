"""What every instrument reader returns."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from importlib import import_module
from types import ModuleType

import numpy as np

from temloop.files.rows import CLIPPED, OVER_RANGE, quoted
from temloop.files.text import FilePath
from temloop.files.units import Unit
from temloop.model.errors import InputError
from temloop.model.records import Floats, Waveform

MAX_SAMPLES = 50_000_000
MAX_BYTES = 2 << 30  # of a file, and of what it unpacks to
MOST_NAMED = 6
DAMAGED = "it is damaged, cut short, or of a variant that isn't known. Save it again, or export it as CSV"


@dataclass(frozen=True, eq=False)
class Reading:
    """The chosen signals of one run, in SI units. Times never fall, but may repeat.

    notes: how the file was understood, in phrases for the user.
    held: each value is a logic level that lasts until the next one; NaN is an unknown level.
    tick: the sample period, where the file states it.
    end: when the capture stopped.
    """

    names: list[str]
    signals: list[Waveform]
    notes: list[str]
    end: float
    held: bool = False
    tick: float = 0.0
    gaps: Floats = field(default_factory=lambda: np.empty((0, 2)))


def split_runs(time: Floats) -> list[slice]:
    """Runs joined end to end: each begins where the time falls back to its first value.

    An oscilloscope's segments begin within a sample of it, as each trigger falls elsewhere between two.
    """
    steps = np.diff(time)
    step = steps[0] if len(steps) else 0.0
    near = (np.abs(time[1:] - time[:1]) < step) & (steps < -3 * step)
    starts = np.flatnonzero((steps < 0) & ((time[1:] == time[:1]) | near)) + 1
    return list(map(slice, [0, *starts.tolist()], [*starts.tolist(), len(time)]))


def in_base_unit(name: str, values: Floats, unit: Unit | None, notes: list[str]) -> Floats:
    """`notes` is told what was done to them. A signal headed `min` or `H` is seldom a time, and stays."""
    if not unit or unit.base == "s":
        return values
    if unit.power:
        notes.append(f"{quoted(name)} turned from {unit} into {unit.base}")
    return values / unit.per_base


def ignored(names: list[str]) -> list[str]:
    """A note on them, if there are any."""
    listed = ", ".join(map(quoted, names[:MOST_NAMED])) + ", …" * (len(names) > MOST_NAMED)
    return [f"ignored {listed}"] * bool(names)


def check_samples(path: FilePath, count: float) -> None:
    if count > MAX_SAMPLES:
        raise InputError(f"{path}: is over the limit of {MAX_SAMPLES:,} samples; save a part")


def check_unpacked(path: FilePath, size: int) -> None:
    if size > MAX_BYTES:
        raise InputError(f"{path}: unpacks to over the limit of {MAX_BYTES >> 20} MB")


def check_axis(path: FilePath, unit: str) -> None:
    if unit.strip().lower() not in ("", "s"):
        raise InputError(f"{path}: is not a waveform in time: its axis is in {quoted(unit)}")


def check_values(path: FilePath, name: str, values: Floats) -> None:
    bad = ~(np.abs(values) < OVER_RANGE)
    if bad.any():
        value = values[bad][0]
        cause = "is not a number" if np.isnan(value) else CLIPPED
        raise InputError(f"{path}, sample {bad.argmax() + 1}: {value:g} in {quoted(name)} {cause}")


@contextmanager
def as_damaged(path: FilePath, kind: str) -> Iterator[None]:
    """Libraries fail on a bad file in any way at all, and warn of what doesn't matter here."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except InputError:
        raise
    except OSError as error:
        cause = f"{error.filename}: {error.strerror}" if error.filename else DAMAGED
        raise InputError(f"{path}: can't be read as {kind}: {cause}") from error
    except Exception as error:
        raise InputError(f"{path}: can't be read as {kind}: {DAMAGED}") from error


def optional_library(name: str, path: FilePath, kind: str) -> ModuleType:
    try:
        return import_module(name)
    except ImportError as error:
        raise InputError(
            f"{path}: is {kind}, which needs the `instruments` extra. In temloop's folder, run: "
            'pip install ".[instruments]"'
        ) from error
