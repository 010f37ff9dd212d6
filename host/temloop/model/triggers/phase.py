"""Find and follow the phase of a crossing machine's reference, from the spikes alone.

With no input, the spikes fall where the reference passes zero. An input moves rising and falling
spikes in opposite directions, so a weighted mean of four neighbours cancels it where it is smooth.
Three such means that agree are a reading of the phase.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from temloop.model.records import Floats, Ints

RUN = 6
QUIET_SWING = 0.05  # radians
READINGS_KEPT = 32
MOST_HELD_SPIKES = 256
# In deviations of one spike's angle.
AGREEMENT = 1.5
STATED_PHASE_HOLDS = 4.0


def wrapped(angle: Floats) -> Floats:
    return (angle + np.pi) % (2 * np.pi) - np.pi


def idle_phase(time: Floats, polarity: Ints, frequency: float) -> Floats:
    """The reference's phase if each spike were idle."""
    return wrapped(polarity * np.pi / 2 - 2 * np.pi * (frequency * time % 1))


def read_runs(phase: Floats) -> tuple[Floats, Floats]:
    """For each run of six spikes, the phase that it shows and how far its three means disagree."""
    if len(phase) < RUN:
        return np.empty(0), np.empty(0)
    runs = sliding_window_view(phase, RUN)
    relative = np.unwrap(runs - runs[:, :1])
    means = (relative[:, :3] + 3 * relative[:, 1:4] + 3 * relative[:, 2:5] + relative[:, 3:]) / 8
    # Under a large input the means can agree by chance.
    swing = np.maximum(np.ptp(relative[:, ::2], axis=1), np.ptp(relative[:, 1::2], axis=1))
    return runs[:, 0] + means @ np.array([0.25, 0.5, 0.25]), np.maximum(
        np.ptp(means, axis=1), swing - QUIET_SWING
    )


class PhaseTracker:
    """Gives each spike the phase read up to it. The first spikes wait for the first reading."""

    def __init__(self, frequency: float, stated: float, offset_angle: float) -> None:
        self._frequency, self._stated, self._offset_angle = frequency, stated, offset_angle
        self._before: Floats = np.empty(0)
        self._phase: Floats = np.empty(0)
        self._std: Floats = np.empty(0)
        self._idle_error: Floats = np.empty(0)
        self._readings: Floats = np.empty(0)
        self._least_std = 0.0
        self._first: float | None = None

    def add(self, time: Floats, polarity: Ints, std: Floats) -> None:
        """`std` is the deviation of each spike's angle."""
        phase = idle_phase(time, polarity, self._frequency) - self._stated
        self._phase, self._std = np.append(self._phase, phase), np.append(self._std, std)
        if self._first is None:
            shift = polarity * self._offset_angle
            self._idle_error = np.append(self._idle_error, wrapped(phase - shift))

    def locked(self, last: bool) -> bool:
        if self._first is None:
            self._first = self._first_phase(last)
        return self._first is not None

    def _first_phase(self, last: bool) -> float | None:
        phase, std = self._phase[:MOST_HELD_SPIKES], self._std[:MOST_HELD_SPIKES]
        fits = np.abs(self._idle_error[: len(std)]) < STATED_PHASE_HOLDS * std
        if fits[:1].any():
            return 0.0
        reading, disagreement = read_runs(phase)
        clean = np.flatnonzero(disagreement < AGREEMENT * std[RUN - 1 :])
        if len(clean):
            return 0.0 if fits[clean[0] : clean[0] + RUN].all() else float(reading[clean[0]])
        if not last and len(phase) < MOST_HELD_SPIKES:
            return None
        if fits.any() or not len(reading):
            return 0.0
        # The spikes are noisier than the machine says, so take the quietest runs that there are.
        self._least_std = float(np.quantile(disagreement, 0.1))
        return float(reading[disagreement.argmin()])

    def take(self, count: int) -> Floats:
        """The phase for each of the next `count` spikes."""
        assert self._first is not None
        phase, self._phase = np.append(self._before, self._phase[:count]), self._phase[count:]
        std, self._std = np.maximum(self._std[:count], self._least_std), self._std[count:]
        self._before = phase[1 - RUN :]
        reading, disagreement = read_runs(phase)
        clean = np.zeros(count, bool)
        clean[count - len(reading) :] = disagreement < AGREEMENT * std[count - len(reading) :]
        seen = len(self._readings) + np.cumsum(clean)
        readings = np.append(self._readings, reading[clean[count - len(reading) :]])
        self._readings = readings[-READINGS_KEPT:]
        padded = np.append(np.zeros(READINGS_KEPT), np.exp(1j * readings))
        mean = np.angle(sliding_window_view(padded, READINGS_KEPT).sum(axis=1))[seen]
        used = np.minimum(seen, READINGS_KEPT)
        stated_holds = (self._first == 0) & (np.abs(mean) < STATED_PHASE_HOLDS * std / np.sqrt(used + 2))
        return self._stated + np.where((used == 0) | stated_holds, self._first, mean)
