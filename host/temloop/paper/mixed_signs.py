"""Bursts of two Diracs with Gaussian amplitudes, which no proposition covers."""

from collections import Counter

import numpy as np

from temloop.decoder import decode_events
from temloop.model.encoder import encode
from temloop.model.records import DecodedEvents, Events, Spikes
from temloop.model.signal import Signal
from temloop.model.triggers import IntegrateAndFire
from temloop.paper.results import Cell, Effort, Result, panels
from temloop.paper.setups import PERFECT, even_kernels, machine_of, worst_error
from temloop.report.drawing import BLUE, GREY, ORANGE, RED

TRIALS = 1000
# The distance between the two, the threshold, and the printed share of perfect recoveries.
ROWS = ((0.05, 0.01, 0.950), (0.1, 0.01, 0.959), (0.5, 0.001, 0.959), (1.5, 0.001, 0.978))
COLOURS = {"perfect": BLUE, "flagged": ORANGE, "no spike": GREY, "wrong but ok": RED}


def outcome(spikes: Spikes, decoded: DecodedEvents, truth: Events) -> str:
    """A failure counts as flagged only if there is a flag, and every event called `ok` is a true one."""
    if worst_error(decoded, truth) <= PERFECT:
        return "perfect"
    if not len(spikes):
        return "no spike"
    trusted = decoded.status == "ok"
    true = np.abs(decoded.time[:, None] - truth.time) <= PERFECT
    true &= np.abs(decoded.amplitude[:, None] / truth.amplitude - 1) <= PERFECT
    return "flagged" if not trusted.all() and true[trusted].any(axis=1).all() else "wrong but ok"


def mixed_signs(effort: Effort) -> Result:
    count = effort.trials(TRIALS)
    figure, axes = panels(1, len(ROWS), 3.4)
    rows: list[dict[str, Cell]] = []
    for part, (apart, threshold, printed) in enumerate(ROWS):
        machine = machine_of(even_kernels(2), IntegrateAndFire(threshold))
        signal = Signal(burst_size=2, burst_span=apart)
        amplitudes, outcomes = effort.random.normal(size=(count, 2)), []
        for trial in effort.steps(count, part=part, parts=len(ROWS)):
            truth = Events(effort.random.uniform(1, 2) + np.array([0, apart]), amplitudes[trial])
            spikes = encode(machine, signal, truth)
            outcomes.append(outcome(spikes, decode_events(spikes, machine, signal), truth))
        tally = Counter(outcomes)
        rows.append(
            {
                "distance (s)": apart,
                "C_T": threshold,
                "perfect, paper": printed,
                "perfect, ours": tally["perfect"] / count,
                **{name: tally[name] for name in COLOURS if name != "perfect"},
            }
        )
        for name, colour in COLOURS.items():
            chosen, size = amplitudes[np.array(outcomes) == name], 2 if name == "perfect" else 5
            axes[part].plot(*chosen.T, "o", color=colour, ms=size, mew=0, label=name)
        axes[part].set(title=f"{apart} s apart, C_T = {threshold}", xlabel="first amplitude")
        axes[part].set(xlim=(-4, 4), ylim=(-4, 4), aspect="equal")
    axes[0].set(ylabel="second amplitude")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=len(COLOURS))
    return Result(
        title="Bursts of mixed sign",
        method=f"{count} trials a row (the paper: 1000), each of two Diracs with standard Gaussian "
        "amplitudes, on two channels from rest. No noise; the refined method. Perfect means both times "
        "within 1e-6 s and both amplitudes within 1e-6 of their size. The last three columns count the "
        "other trials.",
        rows=rows,
        figure=figure,
    )
