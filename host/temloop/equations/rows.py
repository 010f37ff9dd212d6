"""The records that every solver works on: equations, and the events that explain them."""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import starmap
from operator import attrgetter
from typing import Protocol, cast

import numpy as np

from temloop.model.compiled import compiled, lean
from temloop.model.records import Events
from temloop.model.table import Table, blank, record_type, unfilled


class Row(Protocol):
    """One spike's equation: Σ amplitude·[G(end − time) − carry·G(start − time)] = value.

    G is what the trigger sees of a unit event. The slopes are how fast the trigger's input moves at the two
    spikes, as far as the events that have been subtracted tell.
    """

    start: float
    end: float
    carry: float
    value: float
    target: float  # the value that a window's events should explain, which stays as they are subtracted
    level: float  # the threshold, or the reference's amplitude
    exposure: float  # what an offset of 1 adds to the left side
    shortfall: float  # what the value lacks, for each unit of the trip level's variance
    interval: float  # since the channel's last spike, if that had the same polarity; else inf
    variance: float  # of the errors that no other row shares, beside the machine's noise
    jitter: float  # the variance of a spike's time from the tick and from rounding
    start_slope: float
    end_slope: float
    start_variance: float  # the variance of a calibrated kernel's unseen start, at each spike
    end_variance: float
    by_scale: float  # the subtracted events' derivative by the kernel's time scale
    deviation: float  # of all its errors, once they have been summed
    channel: int
    back: int  # how many rows back the spike at `start` ended a row, or 0
    fault: int
    integrates: bool
    spans: bool  # that it runs from one spike to the next
    unreset: bool  # that the trip level's error at its start is still in it
    untied: bool  # that the tick's error at its start counts as its own: see `locking.py`
    assumed: bool  # that the integrator began empty


@dataclass(slots=True)
class Event:
    """An estimate. Decisions work on lists of these, and compiled code on tables of them."""

    time: float
    amplitude: float = 0.0
    time_variance: float = 0.0
    amplitude_variance: float = 0.0
    covariance: float = 0.0
    crowding: float = 1.0  # the factor by which neighbours widen this event's error
    doubts: int = 0  # the decoder's `Doubt` flags
    reported: bool = False
    carried: bool = False  # whether rows that it reaches have been marginalised; if so:
    past_rows: int = 0  # how many,
    slot: int = 0  # its place in the prior that they left,
    anchor: float = 0.0  # and the time at which that prior is linearised


ROW, EVENT = record_type(Row), record_type(Event)
Rows = Table[Row]
Estimates = Table[Event]

# A row's `fault`. A faulty row has no weight.
SOUND, DOUBLED, MISSED = range(3)

_fields = attrgetter(*Event.__annotations__)


def as_table(events: Iterable[Event]) -> Estimates:
    return cast(Estimates, np.array(list(map(_fields, events)), EVENT))


def as_list(events: Estimates) -> list[Event]:
    return list(starmap(Event, np.asarray(events).tolist()))


def as_estimates(events: Events) -> Estimates:
    """Events that are known exactly."""
    estimates = blank(len(events), EVENT)
    estimates["time"], estimates["amplitude"], estimates["crowding"] = events.time, events.amplitude, 1.0
    return estimates


@lean
def first_row_after(rows: Rows, time: float) -> int:
    low, high = 0, len(rows)
    while low < high:
        middle = (low + high) // 2
        if rows[middle].end > time:
            high = middle
        else:
            low = middle + 1
    return low


@compiled
def thinned(rows: Rows, most: int) -> Rows:
    """A copy of at most this many rows, at even steps."""
    size = min(len(rows), most)
    kept = unfilled(size, ROW)
    for index in range(size):
        kept[index] = rows[index if size == len(rows) else index * len(rows) // size]
        if size < len(rows):
            kept[index].back = 0
    return kept
