"""Spikes, events and waveforms: the arrays that pass between the parts. Times are in seconds."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from temloop.model.errors import InputError

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Mask = NDArray[np.bool_]


class _Columns:
    """A record whose flat arrays are the columns of a table."""

    time: Floats

    def __len__(self) -> int:
        return len(self.time)

    def __getitem__(self, rows: int | slice | ArrayLike) -> Self:
        """Some of the rows, by a slice, a mask or their numbers. One number gives a table of one row."""
        columns = {name: each for name, each in vars(self).items() if np.ndim(each) == 1}
        return replace(self, **{name: each[rows] for name, each in columns.items()})  # type: ignore[type-var]


def _column(name: str, values: ArrayLike, kind: type) -> NDArray[np.generic]:
    given = np.array(values, copy=None, ndmin=1)
    if kind is not str and given.dtype.kind not in "biuf":
        try:
            given = given.astype(float if given.dtype.kind != "c" else complex).astype(
                float, casting="same_kind"
            )
        except (TypeError, ValueError) as error:
            raise InputError(f"{name} must hold real numbers") from error
    if kind is np.int64 and given.dtype.kind == "f":
        broken = ~np.isfinite(given) | (given != np.round(given))
        if broken.any():
            raise InputError(f"{name} must hold whole numbers, not {given[broken][0]}")
    return given.astype(kind, copy=False)


def _store_columns(record: object, **types: type) -> None:
    """Turn a frozen record's named fields into arrays of one length."""
    columns = {name: _column(name, getattr(record, name), kind) for name, kind in types.items()}
    if len({column.shape for column in columns.values()}) > 1 or any(c.ndim > 1 for c in columns.values()):
        raise InputError(f"{', '.join(types)} must be flat arrays of one length")
    for name, column in columns.items():
        object.__setattr__(record, name, column)


@dataclass(frozen=True, eq=False)
class Spikes(_Columns):
    """Spikes in order of time: a whole recording, or one batch of a stream.

    channel, polarity: one for each spike, or one for all. They are 0 and +1 unless given.
    gaps: rows of (start, end). Spikes may be missing strictly between the two. A stream joined late
        has a gap from -inf, and one cut short has a gap to +inf. A gap is given no later than the
        batch whose last spike or `until` passes its start.
    until: every spike before this time is in this batch, in an earlier one, or in a gap.
    tick: the resolution of the times, or 0 if they are exact.
    restarted: the mcu's clock began again from zero just before this batch.
    """

    time: Floats
    channel: Ints = field(default_factory=lambda: np.array(0))
    polarity: Ints = field(default_factory=lambda: np.array(1))
    gaps: Floats = field(default_factory=lambda: np.empty((0, 2)), kw_only=True)
    until: float = field(default=-math.inf, kw_only=True)
    tick: float = field(default=0.0, kw_only=True)
    restarted: bool = field(default=False, kw_only=True)

    def __post_init__(self) -> None:
        for name in (each for each in ("channel", "polarity") if not np.ndim(getattr(self, each))):
            object.__setattr__(self, name, np.full(np.size(self.time), getattr(self, name)))
        _store_columns(self, time=np.float64, channel=np.int64, polarity=np.int64)
        object.__setattr__(self, "gaps", np.asarray(self.gaps, np.float64).reshape(-1, 2))

    def __getitem__(self, rows: int | slice | ArrayLike) -> Self:
        """As a batch: it tells of no silence past the next spike, and of a restart only if it comes first."""
        part = super().__getitem__(rows)
        if len(part) == len(self):
            return part
        places = range(len(self))[rows] if isinstance(rows, slice) else np.r_[np.arange(len(self))[rows]]  # type: ignore[index]
        following = max(places[0], places[-1]) + 1 if len(places) else 0
        until = float(self.time[following:][:1].min(initial=self.until))
        return replace(part, until=until, restarted=bool(self.restarted and len(places) and places[0] == 0))

    def stamped(self, tick: float) -> Self:
        """As a timer with this tick gives them: each at the nearest one. A decoder then allows for that."""
        if not 0 < tick < (np.ptp(self.time) if len(self) > 1 else math.inf):
            raise InputError(f"tick is in seconds, above 0 and within the spikes' span, unlike {tick:g}")
        return replace(self, time=np.round(self.time / tick) * tick, tick=max(tick, self.tick))

    @classmethod
    def join(cls, batches: Iterable["Spikes"]) -> Self:
        """Join batches into one. Fails if the clock restarted after the first spike."""
        kept: list[Spikes] = []
        for batch in batches:
            if batch.restarted:
                if any(map(len, kept)):
                    raise InputError("the board was reset during the recording, so it has no single clock")
                kept.clear()
            kept.append(batch)
        return cls(
            np.concatenate([np.empty(0), *(batch.time for batch in kept)]),
            np.concatenate([np.empty(0, np.int64), *(batch.channel for batch in kept)]),
            np.concatenate([np.empty(0, np.int64), *(batch.polarity for batch in kept)]),
            gaps=np.concatenate([np.empty((0, 2)), *(batch.gaps for batch in kept)]),
            until=max((batch.until for batch in kept), default=-math.inf),
            tick=max((batch.tick for batch in kept), default=0.0),
        )


@dataclass(frozen=True, eq=False)
class Events(_Columns):
    """Events in order of time. An amplitude is a Dirac's weight, a step's jump or a pulse's peak."""

    time: Floats
    amplitude: Floats

    def __post_init__(self) -> None:
        _store_columns(self, time=np.float64, amplitude=np.float64)


@dataclass(frozen=True, eq=False)
class DecodedEvents(Events):
    """Events with one standard deviation of each figure, and a status: `ok` or a word for the doubt."""

    time_std: Floats
    amplitude_std: Floats
    status: NDArray[np.str_]

    def __post_init__(self) -> None:
        number = np.float64
        _store_columns(self, time=number, amplitude=number, time_std=number, amplitude_std=number, status=str)

    @classmethod
    def join(cls, batches: Iterable["DecodedEvents"]) -> Self:
        kept = list(batches)

        def column(name: str, empty: ArrayLike = ()) -> NDArray[np.generic]:
            return np.concatenate([empty, *(getattr(batch, name) for batch in kept)])

        numbers = (column(name).astype(float) for name in ("time", "amplitude", "time_std", "amplitude_std"))
        time, amplitude, time_std, amplitude_std = numbers
        return cls(time, amplitude, time_std, amplitude_std, column("status", np.empty(0, str)).astype(str))


@dataclass(frozen=True, eq=False)
class Waveform(_Columns):
    """Samples joined by straight lines."""

    time: Floats
    value: Floats

    def __post_init__(self) -> None:
        _store_columns(self, time=np.float64, value=np.float64)


@dataclass(frozen=True, eq=False)
class DecodedWaveform(Waveform):
    """Samples at even times, with one standard deviation of each."""

    value_std: Floats

    def __post_init__(self) -> None:
        _store_columns(self, time=np.float64, value=np.float64, value_std=np.float64)

    @classmethod
    def join(cls, batches: Iterable["DecodedWaveform"]) -> Self:
        columns = [(batch.time, batch.value, batch.value_std) for batch in batches]
        return cls(*np.concatenate([np.empty((3, 0)), *columns], axis=1))
