"""The two tables of hyperparameters: what each machine's bound gives, and how many spikes follow."""

import math
from typing import NamedTuple

import numpy as np

from temloop.decoder import Method, decode_events
from temloop.design import bounds
from temloop.model.encoder import encode
from temloop.model.kernels import ESpline
from temloop.model.machine import Machine
from temloop.model.records import Events, Spikes
from temloop.model.signal import Signal, response
from temloop.model.triggers import Crossing, IntegrateAndFire
from temloop.paper.results import Cell, Effort, Result
from temloop.paper.setups import AMPLITUDES, burst_errors, draw_bursts, even_kernels, machine_of

BURSTS = 1000
COMPARED: tuple[Method, ...] = ("ideal", "refined")
ERRORS = "The error of a burst is its worst, in seconds or as a fraction; the median is given."
# Burst size and channels, then the printed least frequency (Hz) and spikes a second.
CROSSING_ROWS = ((1, 1.25, 2.5), (2, 1.75, 7.0), (4, 1.75, 14.0))
CROSSING_SPAN = 0.28
# The paper's own examples stay this far inside its open bounds.
FREQUENCY_MARGIN, AMPLITUDE_MARGIN = 0.01, 0.1


class _FiringRow(NamedTuple):
    channels: int
    order: int
    turns_in_pi: int  # ω₀ is π over this
    span: float
    threshold: float
    spikes: float


FIRING_ROWS = (
    _FiringRow(2, 2, 3, 0.2, 0.1218, 44.8),
    _FiringRow(2, 2, 3, 0.3, 0.0947, 56.21),
    _FiringRow(1, 4, 3, 0.2, 0.0114, 202.24),
    _FiringRow(2, 2, 2, 0.2, 0.1286, 43.25),
    _FiringRow(2, 4, 3, 0.2, 0.0133, 413.3),
)


def crossing_table(effort: Effort) -> Result:
    count = effort.trials(BURSTS)
    rows: list[dict[str, Cell]] = []
    for size, printed_frequency, printed_density in CROSSING_ROWS:
        signal = Signal(burst_size=size, burst_span=CROSSING_SPAN * (size > 1))
        kernels = even_kernels(size)
        least = bounds.reference_frequency_range(kernels[0], signal)[0]
        machine = machine_of(
            kernels, Crossing(size * AMPLITUDES[1] + AMPLITUDE_MARGIN, least + FREQUENCY_MARGIN)
        )
        truth = draw_bursts(effort.random, count, (2.0, 3.0), size=size, span=signal.burst_span)
        spikes = encode(machine, signal, truth)
        rows.append(
            {
                "K = M": size,
                "least f (Hz), paper": printed_frequency,
                "least f (Hz), ours": least,
                "spikes/s, paper": printed_density,
                "spikes/s, ours": len(spikes) / spikes.until,
                **_median_errors(spikes, machine, signal, truth),
            }
        )
        effort.progress(len(rows) / len(CROSSING_ROWS))
    return Result(
        title="Hyperparameters of the crossing machine",
        method=f"{count} bursts a row, each of K Diracs at even steps across {CROSSING_SPAN} s, on M "
        f"channels of order 2 with L = 2 s. No noise. The reference runs {FREQUENCY_MARGIN} Hz above its "
        "bound. " + ERRORS,
        rows=rows,
    )


def firing_table(effort: Effort) -> Result:
    count = effort.trials(BURSTS)
    rows: list[dict[str, Cell]] = []
    for row in FIRING_ROWS:
        signal = Signal(burst_size=2, burst_span=row.span)
        kernels = even_kernels(row.channels, row.order, highest=math.pi / row.turns_in_pi)
        truth = draw_bursts(effort.random, count, (row.order, 1.5 * row.order), size=2, span=row.span)
        machine = machine_of(kernels, IntegrateAndFire(row.threshold))
        spikes = encode(machine, signal, truth)
        rows.append(
            {
                "M": row.channels,
                "P": row.order,
                "ω₀": f"π/{row.turns_in_pi}",
                "span": row.span,
                "C_T, paper": row.threshold,
                "C_T, its formula": min(_printed_bound(kernel, signal) for kernel in kernels),
                "C_T, sufficient": min(
                    bounds.threshold_range(each, signal, *AMPLITUDES)[1] for each in kernels
                ),
                "spikes, paper": row.spikes,
                "spikes, ours": len(spikes) / count,
                **_median_errors(spikes, machine, signal, truth),
            }
        )
        effort.progress(len(rows) / len(FIRING_ROWS))
    return Result(
        title="Hyperparameters of the integrate-and-fire machine",
        method=f"{count} bursts a row (the paper: 100), each of two Diracs of one sign with amplitudes "
        "uniform in 1 to 2. No noise. The three C_T are upper bounds; the machine runs at the paper's. "
        "Spikes are the mean for a burst over all channels. " + ERRORS,
        rows=rows,
    )


def _printed_bound(kernel: ESpline, signal: Signal) -> float:
    """Proposition 6 for order 2. Else Proposition 7 as printed, which leaves out the burst's span."""
    if kernel.order == 2:
        return bounds.threshold_range(kernel, signal, *AMPLITUDES)[1]
    charge = float(response(kernel).integral()[0](kernel.time_scale))
    return signal.burst_size * AMPLITUDES[0] * charge / (kernel.order + 3)


def _median_errors(spikes: Spikes, machine: Machine, signal: Signal, truth: Events) -> dict[str, Cell]:
    columns: dict[str, Cell] = {}
    for method in COMPARED:
        errors = burst_errors(
            decode_events(spikes, machine, signal, method=method, alone=method != "refined"),
            truth,
            signal.burst_size,
        )
        columns[f"error, {method}"] = float(np.median(errors))
    return columns
