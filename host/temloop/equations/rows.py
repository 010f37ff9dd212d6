"""The records that every solver works on: equations, and the events that explain them."""

from typing import Protocol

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
    level: float  # the threshold, or the reference's amplitude
    exposure: float  # what an offset of 1 adds to the left side
    bias: float  # what the value lacks, for each unit of the trip level's variance
    interval: float  # since the channel's last spike, if that had the same polarity; else inf
    variance: float  # of the errors that no other row shares, beside the machine's noise
    jitter: float  # the variance of a spike's time from the tick and from rounding
    start_slope: float
    end_slope: float
    start_doubt: float  # the variance of a calibrated kernel's unseen start, at each spike
    end_doubt: float
    by_scale: float  # the subtracted events' derivative by the kernel's time scale
    deviation: float  # of all its errors, once they have been summed
    channel: int
    back: int  # how many rows back the spike at `start` ended a row, or 0
    fault: int
    integrates: bool
    spans: bool  # that it runs from one spike to the next
    unreset: bool  # that the trip level's error at its start is still in it
    assumed: bool  # that the integrator began empty


class Event(Protocol):
    time: float
    amplitude: float
    time_variance: float
    amplitude_variance: float
    covariance: float
    crowding: float  # the factor by which neighbours widen this event's error
    status: int
    heard: int  # the rows within its reach that have been left behind
    slot: int  # from 1, its place in the summary of those rows; 0 if it has none
    given: bool
    suspect: bool  # whether it may stand in for several others


ROW, EVENT = record_type(Row), record_type(Event)
Rows = Table[Row]
Estimates = Table[Event]

# A row's `fault`. A faulty row has no weight.
SOUND, DOUBLED, MISSED = range(3)


def as_estimates(events: Events) -> Estimates:
    """Events that are known exactly."""
    estimates = blank(len(events), EVENT)
    estimates["time"], estimates["amplitude"] = events.time, events.amplitude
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
def picked(index: int, size: int, count: int) -> int:
    """The place among `count` rows of the `index`th that is kept, when they are thinned to `size`."""
    return index * count // size


@compiled
def thinned(rows: Rows, most: int) -> Rows:
    """A copy of at most this many rows, at even steps."""
    size = min(len(rows), most)
    kept = unfilled(size, ROW)
    for index in range(size):
        kept[index] = rows[picked(index, size, len(rows))]
        if size < len(rows):
            kept[index].back = 0
    return kept
