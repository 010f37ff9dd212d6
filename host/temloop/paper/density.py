"""Samples for each burst: time encoding against uniform sampling, as the input gets sparser."""

import math
from collections import Counter
from dataclasses import replace

import numpy as np

from temloop.decoder import decode_events
from temloop.model.encoder import encode
from temloop.model.machine import Machine
from temloop.model.records import Spikes
from temloop.model.signal import Signal, response
from temloop.model.triggers import Crossing, IntegrateAndFire
from temloop.paper.results import Cell, Effort, Result, draw_events, panels
from temloop.paper.setups import PERFECT, burst_errors, draw_bursts, even_kernels, machine_of
from temloop.report.drawing import BLUE, GREY, ORANGE, RED

BURSTS = 200
SIZE, SPAN, SUPPORT, THRESHOLD = 2, 0.2, 2.0, 0.11
REFERENCE = Crossing(4.1, 1.76)
SILENCES = (0.5, 1.0, 1.6, 3.0, 6.0, 12.0, 24.0)
KEPT_ON_A_CHANNEL = 4
SHOWN_SILENCE, SHOWN_BURSTS = 1.6, 3


def keep_needed(spikes: Spikes, machine: Machine, signal: Signal) -> Spikes:
    """Keep each channel's first four spikes of a burst, and mark the rest of its response as a gap.

    This needs only the spikes so far: those kept are decoded, which tells when the response ends.
    """
    length = max(response(channel.kernel, signal).end for channel in machine.channels)
    on_channel = [np.flatnonzero(spikes.channel == index) for index in range(len(machine.channels))]
    times = [spikes.time[own] for own in on_channel]
    bursts: list[Spikes] = []
    resume = -math.inf
    while len(spikes) and resume < spikes.time[-1]:
        firsts = (np.searchsorted(time, resume, "right") for time in times)
        kept = np.sort(
            np.concatenate(
                [own[first:][:KEPT_ON_A_CHANNEL] for own, first in zip(on_channel, firsts, strict=True)]
            )
        )
        kept = kept[spikes.time[kept] < spikes.time[kept[0]] + length]
        burst = Spikes(spikes.time[kept], spikes.channel[kept], spikes.polarity[kept])
        last = float(burst.time[-1])
        found = decode_events(
            replace(burst, gaps=np.array([[-math.inf, resume], [last, math.inf]])),
            machine,
            signal,
            method="ideal",
            alone=True,
        )
        resume = max(last, float(found.time[-1] if len(found) else burst.time[0]) + length)
        bursts.append(replace(burst, gaps=np.array([[last, resume]]), until=resume))
    return Spikes.join(bursts)


def density(effort: Effort) -> Result:
    count, signal = effort.trials(BURSTS), Signal(burst_size=SIZE, burst_span=SPAN)
    firing, crossing = (
        machine_of(even_kernels(SIZE), each) for each in (IntegrateAndFire(THRESHOLD), REFERENCE)
    )
    figure, (counts, example) = panels(1, 2, 3.8)
    rows: list[dict[str, Cell]] = []
    statuses: Counter[str] = Counter()
    for index in effort.steps(len(SILENCES), part=0, parts=1):
        silence = SILENCES[index]
        # Bursts start L + S apart on average, and the response of each ends before the next.
        spread = silence - SPAN
        truth = draw_bursts(effort.random, count, (SUPPORT, SUPPORT + 2 * spread), size=SIZE, span=SPAN)
        spikes = encode(firing, signal, truth)
        kept = keep_needed(spikes, firing, signal)
        decoded = decode_events(kept, firing, signal, method="ideal", alone=True)
        statuses.update(decoded.status.tolist())
        rows.append(
            {
                "S (s)": silence,
                "uniform": 2 * SIZE * (SUPPORT + silence) / (SUPPORT - SPAN),
                "crossing": len(encode(crossing, signal, truth)) / count,
                "firing, all": len(spikes) / count,
                "kept, paper": 4 * SIZE,
                "kept, ours": len(kept) / count,
                "perfect from those kept": float(np.mean(burst_errors(decoded, truth, SIZE) <= PERFECT)),
            }
        )
        if silence == SHOWN_SILENCE:
            draw_events(example, truth, decoded)
            for shown, colour, name in ((spikes, GREY, "discarded"), (kept, RED, "kept")):
                example.plot(shown.time, -2.5 - 0.4 * shown.channel, "|", color=colour, label=name)
            limits = (truth.time[0] - 0.5, truth.time[SIZE * SHOWN_BURSTS] - 0.4)
            example.set(title=f"S = {silence} s", xlabel="time (s)", xlim=limits)
            example.legend(loc="lower right", bbox_to_anchor=(1, 0.98), ncols=4, columnspacing=0.8)
    for name, colour in (("crossing", ORANGE), ("firing, all", BLUE), ("uniform", GREY), ("kept, ours", RED)):
        counts.loglog(SILENCES, [row[name] for row in rows], "o-", color=colour, label=name)
    counts.axvline(SUPPORT - 2 * SPAN, color=GREY, linestyle=":", label="S = L − 2Δ")
    counts.set(title="Samples for each burst", xlabel="mean silence S between responses (s)")
    counts.legend(loc="upper left", ncols=3)
    counts.margins(y=0.25)
    found = ", ".join(f"{number} {status}" for status, number in statuses.most_common())
    return Result(
        title="Sample density against uniform sampling",
        method=f"Samples for each burst, over {count} bursts a row of two Diracs Δ = {SPAN} s apart, which "
        f"start L + S apart on average. Two channels, L = {SUPPORT:g} s, C_T = {THRESHOLD}, no noise. "
        f"Uniform is the paper's formula, 2K(L + S)/(L − Δ). The keeping mode stores {KEPT_ON_A_CHANNEL} "
        "spikes a channel, then none until the response has ended. Statuses of the events that ideal finds "
        f"in those: {found}.",
        rows=rows,
        figure=figure,
    )
