"""Read a waveform from an oscilloscope's or a simulator's file."""

from collections.abc import Callable

import numpy as np

from temloop.files.choices import Choices
from temloop.files.instruments.any_format import read_instrument
from temloop.files.instruments.reading import Reading
from temloop.files.rows import quoted
from temloop.files.text import FilePath
from temloop.model.errors import InputError
from temloop.model.records import Floats, Waveform

ROUNDED_SHARE = 0.1  # times were rounded if this many are at least the third of their value
EVEN_STEPS = 1.5  # the longest step of evenly sampled logic, over its shortest
TELLING, LOOKED_AT = 10, 1000  # samples
FAR_OFF = 1000.0  # times every later value


def read_waveform(
    path: FilePath,
    *,
    column: str | None = None,
    rate: float | None = None,
    time_unit: str | None = None,
    run: int | None = None,
    tell: Callable[[str], object] = lambda line: None,
) -> Waveform:
    """Read one signal in SI units, with strictly ascending times.

    Each option is needed only where the file leaves it open, and the error then names it.
    column: the signal's heading. rate: samples a second, for a file with no times.
    time_unit: such as "ms", for times with no unit. run: which of several, from 1.
    tell: gets a line on how the file was understood.
    """
    reading = read_instrument(Choices(path, () if column is None else (column,), rate, time_unit, run))
    waveform, notes = to_waveform(path, reading)
    steps = np.diff(waveform.time)
    if reading.held and (steps.max() > EVEN_STEPS * steps.min() or steps.min() > EVEN_STEPS * reading.tick):
        raise InputError(f"{path}: lists the edges of a logic signal, not the samples of a waveform")
    tell("; ".join([f"{path}: {quoted(reading.names[0])}, {len(waveform)} samples", *notes]))
    return waveform


def to_waveform(path: FilePath, reading: Reading) -> tuple[Waveform, list[str]]:
    """A reading's one signal with strictly ascending times, and notes on how it was understood."""
    known = ~np.isnan(reading.signals[0].value)
    time, value = reading.signals[0].time[known], reading.signals[0].value[known]
    if len(time) < 2 or time[0] == time[-1]:
        raise InputError(f"{path}: {quoted(reading.names[0])} has values at fewer than two times")
    repeats = np.arange(len(time)) - np.searchsorted(time, time)
    notes = [*reading.notes, *_like_spikes(time[:LOOKED_AT], value[:LOOKED_AT])]
    if abs(value[0]) > FAR_OFF * np.abs(value[1:LOOKED_AT]).max() > 0:
        notes.append(
            f"its first value, {value[0]:.12g}, dwarfs the others: delete any rows that are a header"
        )
    if not repeats.any():
        return Waveform(time, value), notes
    if np.mean(repeats > 1) > ROUNDED_SHARE:
        time, note = (
            _evenly_spaced(path, time),
            "the times were rounded until they repeat, so their mean step is used",
        )
    else:
        time = time + repeats * np.spacing(np.abs(time).max())
        note = "values that share a time are a vertical step"
    if (np.diff(time) <= 0).any():
        raise InputError(f"{path}: has times too close together to tell apart")
    return Waveform(time, value), [*notes, note]


def _like_spikes(time: Floats, value: Floats) -> list[str]:
    """A note if the values may be a timer's counts, or the numbers of channels that fired at these times."""
    if len(value) < TELLING or (value != value.round()).any() or value.max() <= 1:
        return []
    if (np.diff(value) > 0).all() and np.ptp(np.diff(value)):
        return ["its values only rise: if they are the ticks of spikes, give --time-unit and no rate"]
    if np.diff(time).std() > np.diff(time).mean() / 2:
        return ["if it lists spikes and not samples, head its columns `time` and `channel`"]
    return []


def _evenly_spaced(path: FilePath, time: Floats) -> Floats:
    even = np.linspace(time[0], time[-1], len(time))
    steps = np.diff(time)
    # Rounding to significant digits makes steps of several sizes, but unlike a pause, many of the largest.
    largest = np.sort(steps[steps > 0])[-2:][0]
    if np.abs(even - time).max() > largest:
        raise InputError(f"{path}: its times repeat and are not evenly spaced; export them with more digits")
    return even
