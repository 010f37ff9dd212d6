"""Undo a distortion of the level that a trigger follows. Its steps add up to the distorted level."""

import numpy as np

from temloop.equations.reading import undistorted
from temloop.equations.rows import Rows
from temloop.model.machine import Machine


class Unbending:
    """Of the rows of one run of a clock, in order, for the channels that bend their level."""

    def __init__(self, machine: Machine) -> None:
        self._channels = {at: each for at, each in enumerate(machine.channels) if each.bends_its_level}
        self._levels = dict.fromkeys(self._channels, 0.0)

    def applied(self, rows: Rows) -> Rows:
        for at, channel in self._channels.items():
            own = rows["channel"] == at
            bent = self._levels[at] + np.append(0, np.cumsum(rows["value"][own]))
            rows["value"][own] = np.diff(undistorted(channel.distortion, bent, 1.0, np.abs(bent)))
            self._levels[at] = float(bent[-1])
        return rows
