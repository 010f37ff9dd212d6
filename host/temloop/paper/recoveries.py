"""The paper's illustrations of exact recovery: one for each signal class and machine."""

import math

import numpy as np
from matplotlib.axes import Axes

from temloop.decoder import decode_events
from temloop.model.encoder import encode
from temloop.model.kernels import ESpline
from temloop.model.machine import Machine
from temloop.model.records import Events, Spikes
from temloop.model.signal import Pulse, Signal, response
from temloop.model.triggers import Crossing, IntegrateAndFire
from temloop.paper.results import Cell, Effort, Result, draw_events, panels
from temloop.paper.setups import STEP_KERNEL, draw_bursts, even_kernels, machine_of, worst_error
from temloop.report.drawing import CHANNEL_COLOURS, GREY

BURSTS = 3
PAIRS = Signal(burst_size=2, burst_span=0.2)
CLOSE_STEPS = Signal("steps", burst_size=2, burst_span=0.2)
# The paper's symbol for each of a trigger's values.
SYMBOLS = ("amplitude", "A", ""), ("frequency", "f", " Hz"), ("threshold", "C_T", "")
QUARTER_TURN = math.pi / 4
# The paper's settings, but for thresholds that it doesn't give or that its own bounds rule out.
CASES: dict[str, tuple[list[ESpline], IntegrateAndFire | Crossing, Signal]] = {
    "Crossing: stream": (even_kernels(), Crossing(2.1, 1.26), Signal()),
    "Crossing: bursts, 2 channels": (even_kernels(2), Crossing(4.1, 1.76), PAIRS),
    "Firing: stream": (even_kernels(), IntegrateAndFire(0.11), Signal()),
    "Firing: cos² pulses": (
        even_kernels(),
        IntegrateAndFire(0.008),
        Signal("pulses", pulse=Pulse("cos2", 0.2)),
    ),
    "Firing: bursts, 2 channels": (even_kernels(2), IntegrateAndFire(0.11), PAIRS),
    "Firing: bursts, order 4": (even_kernels(1, 4, highest=QUARTER_TURN), IntegrateAndFire(0.008), PAIRS),
    "Firing: steps": ([STEP_KERNEL], IntegrateAndFire(0.001), Signal("steps")),
    "Firing: close steps": (
        even_kernels(1, 4, highest=QUARTER_TURN, derivative=True),
        IntegrateAndFire(0.008),
        CLOSE_STEPS,
    ),
}


def recoveries(effort: Effort) -> Result:
    figure, axes = panels(len(CASES) // 2, 2, 9.5)
    rows: list[dict[str, Cell]] = []
    for index, (name, (kernels, trigger, signal)) in enumerate(CASES.items()):
        machine, support = machine_of(kernels, trigger), kernels[0].support
        spacing = (1.2 * support, 1.8 * support)
        truth = draw_bursts(effort.random, BURSTS, spacing, size=signal.burst_size, span=signal.burst_span)
        spikes = encode(machine, signal, truth)
        decoded = decode_events(spikes, machine, signal, method="ideal", alone=True)
        setting = ", ".join(
            f"{symbol} = {getattr(trigger, key):g}{unit}"
            for key, symbol, unit in SYMBOLS
            if hasattr(trigger, key)
        )
        rows.append(
            {
                "case": name,
                "trigger": setting,
                "events": len(truth),
                "spikes": len(spikes),
                "worst error, paper": "exact",
                "worst error, ideal": worst_error(decoded, truth),
            }
        )
        draw_events(axes[index], truth, decoded)
        _draw_encoding(axes[index], machine, signal, truth, spikes)
        axes[index].set(title=f"{name} ({setting})", xlabel="time (s)" * (index >= len(CASES) - 2))
        effort.progress((index + 1) / len(CASES))
    figure.legend(*axes[1].get_legend_handles_labels(), loc="outside upper center", ncols=5)
    return Result(
        title="Exact recovery of each signal class",
        method=f"{BURSTS} events or bursts a case, with amplitudes of 1 to 2 and no noise. The worst error "
        "is that of any time in seconds or any amplitude as a fraction. A stem shows a Dirac's weight, a "
        "pulse's peak or a step's jump.",
        rows=rows,
        figure=figure,
    )


def _draw_encoding(axes: Axes, machine: Machine, signal: Signal, truth: Events, spikes: Spikes) -> None:
    time = np.linspace(0, spikes.until, 1000)
    output = response(machine.channels[0].kernel, signal)(time[:, None] - truth.time) @ truth.amplitude
    axes.plot(time, output, color=GREY, label="filter output")
    floor = min(output.min(), truth.amplitude.min(), 0) - 0.6
    for channel in range(len(machine.channels)):
        own = spikes.time[spikes.channel == channel]
        level, colour = np.full(len(own), floor - 0.5 * channel), CHANNEL_COLOURS[1 + channel]
        axes.plot(own, level, "|", color=colour, mew=0.6, label=f"spikes, channel {channel}")
