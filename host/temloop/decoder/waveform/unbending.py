"""What a waveform's rows need beyond `Equations`, on a board that distorts."""

import numpy as np

from temloop.equations.reading import distortion_columns, undistorted
from temloop.equations.rows import Rows
from temloop.model.machine import Channel, Machine
from temloop.model.records import Ints
from temloop.model.triggers.base import MOST_DISTORTION


class Unbending:
    """Of the rows of one run of a clock, in order. `overbent` counts those that bent too far."""

    def __init__(self, machine: Machine) -> None:
        self._channels = {at: each for at, each in enumerate(machine.channels) if any(each.distortion)}
        self._levels = dict.fromkeys(self._channels, 0.0)
        self.overbent = 0

    def applied(self, rows: Rows) -> Rows:
        for at, channel in self._channels.items():
            own = np.flatnonzero(rows["channel"] == at)
            if channel.bends_its_level:
                # Its steps add up to the distorted level.
                bent = self._levels[at] + np.append(0, np.cumsum(rows["value"][own]))
                rows["value"][own] = np.diff(undistorted(channel.distortion, bent, 1.0, np.abs(bent)))
                self._levels[at] = float(bent[-1])
            else:
                self.overbent += _doubt_the_overbent(channel, rows, own)
        return rows


def _doubt_the_overbent(channel: Channel, rows: Rows, own: Ints) -> int:
    """A row that bends more than can be undone may be off by as much, so its neighbours must give the peak.

    One that would bend by a whole level is a faulty spike's, and is left to be found as that.
    """
    bend = np.abs(distortion_columns(rows["value"][own], rows["exposure"][own]).T @ channel.distortion)
    over = (bend > MOST_DISTORTION * rows["level"][own]) & (bend < rows["level"][own])
    rows["variance"][own[over]] += bend[over] ** 2
    return int(over.sum())
