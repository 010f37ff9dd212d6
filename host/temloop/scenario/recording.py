"""A piece of a waveform file, as a stimulus, a pulse's shape or a kernel."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Annotated

import numpy as np
from pydantic import Field

from temloop.model.errors import InputError
from temloop.model.records import Floats, Waveform
from temloop.model.spectra import evenly_sampled
from temloop.scenario.values import File, Positive, Quantity, Table


class RecordingSettings(Table):
    """The steps apply in the order of the keys. `start`, `end` and `smoothing` are in the file's own time."""

    file: File
    column: str | None = None
    rate: Positive | None = None
    time_unit: str | None = None
    run: int | None = None
    baseline: Quantity = 0.0
    envelope: bool = False
    smoothing: Positive | None = None
    start: Quantity | None = None
    end: Quantity | None = None
    floor: Annotated[Quantity, Field(ge=0)] = 0.0
    stretch: Positive = 1.0
    peak: Positive | None = None


@dataclass(frozen=True, eq=False)
class Cut:
    """A piece at even steps from time 0, and the way back to the file's own time and unit."""

    waveform: Waveform
    start: float
    stretch: float
    gain: float
    baseline: float
    notes: tuple[str, ...]  # on how the file was understood

    def file_time(self, time: Floats) -> Floats:
        return self.start + time / self.stretch


def read_recording(settings: RecordingSettings) -> Waveform:
    return cut_recording(settings).waveform


def cut_recording(settings: RecordingSettings) -> Cut:
    status = settings.file.stat() if settings.file.is_file() else None
    return _cut(settings, status and (status.st_mtime_ns, status.st_size))


@lru_cache(maxsize=4)
def _cut(settings: RecordingSettings, version: object) -> Cut:
    notes = list[str]()
    time, value = evenly_sampled(_read(settings, notes.append))
    step = (time[-1] - time[0]) / (len(time) - 1)
    value = value - settings.baseline
    if settings.envelope:
        value = _envelope(value)
    if settings.smoothing:
        value = _smoothed(value, settings.smoothing / step)
    start = time[0] if settings.start is None else settings.start
    end = time[-1] if settings.end is None else settings.end
    kept = (time > start - step / 2) & (time < end + step / 2)
    if kept.sum() < 2 or start < time[0] - step or end > time[-1] + step:
        raise InputError(
            f"start and end, {start:g} to {end:g} s, must span two samples or more of {settings.file}, "
            f"which runs from {time[0]:g} to {time[-1]:g} s"
        )
    value = np.sign(value[kept]) * np.maximum(np.abs(value[kept]) - settings.floor, 0)
    if not value.any():
        raise InputError(f"{settings.file} is zero, or below the floor, from {start:g} to {end:g} s")
    gain = settings.peak / float(np.abs(value).max()) if settings.peak else 1.0
    piece = Waveform(np.arange(len(value)) * step * settings.stretch, gain * value)
    return Cut(piece, float(time[kept][0]), settings.stretch, gain, settings.baseline, tuple(notes))


def thinned(waveform: Waveform, most: int) -> Waveform:
    """At most this many even samples. Each is the mean over its own step, so that nothing aliases."""
    if len(waveform) <= most:
        return waveform
    time = np.linspace(waveform.time[0], waveform.time[-1], most)
    return Waveform(time, means_around(waveform, time))


def means_around(waveform: Waveform, time: Floats) -> Floats:
    """The waveform's mean over one step round each of these even times. It keeps a narrow pulse's area."""
    edges = np.concatenate([time[:1], (time[1:] + time[:-1]) / 2, time[-1:]])
    corners = np.union1d(waveform.time, edges)
    level = np.interp(corners, waveform.time, waveform.value)
    area = np.append(0, np.cumsum(np.diff(corners) * (level[1:] + level[:-1]) / 2))
    return np.diff(area[np.searchsorted(corners, edges)]) / np.diff(edges)


def _read(settings: RecordingSettings, tell: Callable[[str], object]) -> Waveform:
    from temloop.files.choices import Ambiguous
    from temloop.files.waveforms import read_waveform

    try:
        return read_waveform(
            settings.file, tell=tell, **settings.model_dump(include={"column", "rate", "time_unit", "run"})
        )
    except Ambiguous as error:
        raise InputError(f"{error.cause} with the key `{error.option}`") from error


def _envelope(value: Floats) -> Floats:
    """The magnitude of the analytic signal. The padding keeps one end from leaking into the other."""
    spectrum = np.fft.rfft(value - value.mean(), 2 * len(value))
    spectrum[1:-1] *= 2
    return np.abs(np.fft.ifft(spectrum, 2 * len(value))[: len(value)])


def _smoothed(value: Floats, steps: float) -> Floats:
    """Through a Gaussian whose full width at half height is this many steps."""
    mirrored = np.concatenate([value, value[::-1]])
    gain = np.exp(-((np.pi * steps * np.fft.rfftfreq(len(mirrored))) ** 2) / (4 * math.log(2)))
    return np.fft.irfft(np.fft.rfft(mirrored) * gain)[: len(value)]
