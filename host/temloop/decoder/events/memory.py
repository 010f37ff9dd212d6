"""All that passes from one window to the next. Its size doesn't depend on the stream's length."""

import math
from typing import NamedTuple, Protocol

import numpy as np

from temloop.decoder.events.search import MOST_EVENTS
from temloop.decoder.events.slow import Slow, as_calibrated
from temloop.decoder.events.window import FRAME, Frame
from temloop.equations.responses import Responses
from temloop.equations.rows import EVENT, ROW, Estimates, Rows
from temloop.equations.sizes import BLOCK
from temloop.model.machine import Machine
from temloop.model.records import Floats
from temloop.model.signal import Signal
from temloop.model.table import Table, blank, record_type

MOST_CARRIED = 12
MOST_TAILS = 256
# The noise is learned from this many last windows, each of which may hold this many events.
SAMPLES, SAMPLE_EVENTS = 32, 6
# Work is counted in about nanoseconds. Each spike earns half of what a full 1 Mbaud link leaves it, and
# a tenth of a second can be saved up for a hard window.
CREDIT_A_ROW, MOST_CREDIT = 15_000.0, 1e8
# After this many windows with a doubtful event, and at a stream's start, a jump of the state is likely.
MOST_STRAIN = 3
# An event of this share of the least calibrated size fires no spike. It makes up for the calibration's error.
PATCH = 1e-3


class Progress(Protocol):
    cursor: int  # the first row that hasn't been left behind
    windows: int
    time: float  # of the slow state
    boundary: float  # the rows up to this have been left behind
    checked: float  # the open events explain the rows up to this
    last_given: float
    broken: float  # when the last window began that a gap reached into
    patched: float  # and the last since then that needed stand-ins for what it hid
    doubted: float  # the boundary of the last window that had a doubtful event, or fitted nothing
    lag: float  # from an event's time to its first spike, as last seen
    open: int
    tails: int
    given: int
    strain: int
    misfits: int  # in a row
    lost: int  # misfit events since the last that was `ok`
    fresh: int  # the count of windows when the slow state last started afresh
    jumps: int  # windows in a row that were best explained by a jump of the slow state
    wrong_machine: bool
    unexplained: int  # windows whose spikes fit nothing, and made no event
    doubled: int
    missed: int


class Sample(Protocol):
    """One window's residuals."""

    rows: int
    events: int
    scale: float
    misfit: bool
    spare: int
    excess: float  # its χ² for each spare row


class Watch(Protocol):
    """Page's tests for noise that has grown or shrunk."""

    samples: int
    sound: int  # those that were no misfits
    rise: float
    fall: float
    due: int  # the count of samples at which the noise is learned again in any case
    rows: int  # seen since it was last learned, less what that cost


PROGRESS, SAMPLE, WATCH = map(record_type, (Progress, Sample, Watch))


class Samples(NamedTuple):
    """A ring. Sample i has the rows and residuals from i·BLOCK on."""

    watch: Table[Watch]
    samples: Table[Sample]
    rows: Rows
    residuals: Floats
    times: Floats


class Memory(NamedTuple):
    progress: Table[Progress]
    frames: Table[Frame]
    slow: Slow
    sizes: Floats
    events: Estimates  # the open ones: carried in the summary, or only seen ahead
    summary: Floats
    anchors: Floats
    tails: Estimates


def fresh_memory(machine: Machine, signal: Signal, responses: Responses, sizes: Floats) -> Memory:
    slow = as_calibrated(machine, responses.core)
    memory = Memory(
        blank(1, PROGRESS),
        blank(1, FRAME),
        slow,
        sizes.copy(),
        blank(MOST_EVENTS + 1, EVENT),
        np.zeros((2 * MOST_CARRIED, 2 * MOST_CARRIED + len(slow.parts) + 1)),
        np.zeros(MOST_CARRIED),
        blank(2 * MOST_TAILS, EVENT),
    )
    progress, frame = memory.progress[0], memory.frames[0]
    for name in ("boundary", "checked", "last_given", "broken", "patched", "doubted"):
        memory.progress[name] = -math.inf
    progress.lag, progress.strain = responses.onset + responses.core / 8, MOST_STRAIN
    frame.burst_size, frame.burst_span = signal.burst_size, signal.burst_span * (signal.burst_size > 1)
    frame.sign, frame.least_amplitude, frame.credit = (
        signal.sign,
        machine.validity.least_amplitude,
        MOST_CREDIT,
    )
    frame.most_amplitude, frame.misfit_until = machine.validity.most_amplitude, -math.inf
    frame.background = max(signal.least_amplitude, PATCH * machine.validity.least_amplitude)
    return memory


def fresh_samples() -> Samples:
    return Samples(
        blank(1, WATCH),
        blank(SAMPLES, SAMPLE),
        blank(SAMPLES * BLOCK, ROW),
        np.zeros(SAMPLES * BLOCK),
        np.zeros((SAMPLES, SAMPLE_EVENTS)),
    )
