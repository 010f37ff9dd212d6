"""The page of a capture from any board: whether it is sound, and what it measured."""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from temloop.equations import residuals
from temloop.equations.reading import Equations, for_rows_alone
from temloop.equations.responses import tabulate
from temloop.link.statistics import LinkStatistics
from temloop.model.conditions import Conditions
from temloop.model.machine import Machine
from temloop.model.records import Events, Waveform
from temloop.model.score import decibels, rms
from temloop.model.signal import DIRACS, Signal
from temloop.report.capture_figures import close_up_figure, conditions_figure, overview_figure, sizes_figure
from temloop.report.findings import CHANGED_NOISE, MEANINGS
from temloop.report.logbook import Logbook
from temloop.report.page import Grid, Page, Part, Picture, link_grid, listed, styled
from temloop.report.summary import percent, with_prefix

# The share of flagged events that a sound board may have, since pulses do overlap by chance.
SOUND_FLAGGED = 0.05
LEAST_SAMPLES = 64


@dataclass(frozen=True, kw_only=True)
class Capture:
    """`advice` has a sentence for each finding. `sparse` is whether spikes were too few for a waveform."""

    name: str
    decoded_with: str
    machine: Machine
    signal: Signal
    log: Logbook
    statuses: Counter[str]
    conditions: Conditions
    link: LinkStatistics
    advice: list[str]
    sparse: bool


def format_capture(capture: Capture) -> str:
    faults, log = _faults(capture), capture.log
    with styled():
        return Page(
            title=capture.name,
            setup=f"Decoded with {capture.decoded_with}. Every figure comes from the spikes alone.",
            verdict=f"The board needs attention: {'; '.join(faults)}." if faults else "The board is sound.",
            clean=not faults,
            advice=capture.advice
            if log.spikes
            else ["Check the supply, the input and the wires to the timer."],
            tiles=_tiles(capture),
            sections=(_pictures(capture) if log.spikes else {}) | {"Link": _link(capture)},
        ).html()


def _faults(capture: Capture) -> list[str]:
    found, link, total = capture.conditions, capture.link, capture.statuses.total()
    if not capture.log.spikes:
        return ["it fired no spikes"]
    flagged, faulty = total - capture.statuses["ok"], found.doubled_spikes + found.missed_spikes
    inner_gaps = any(np.isfinite(gap).all() for gap in capture.log.gaps)
    checks = (
        (not (total or capture.signal.bandwidth), "its spikes hold no events"),
        (flagged > SOUND_FLAGGED * total, f"{flagged:,} of {total:,} events are flagged"),
        (capture.sparse, "its spikes are too sparse for the bandwidth"),
        (found.shape_error, "its responses don't have the expected shape"),
        (found.noise > CHANGED_NOISE, f"it has {found.noise:.2g} times the expected noise"),
        (faulty, f"{faulty:,} spike(s) were stamped twice or never"),
        (link.lost_spikes or link.bad_frames or inner_gaps, "spikes were lost on the way"),
        (link.restarts, "it was reset"),
    )
    return [sentence for failed, sentence in checks if failed]


def _tiles(capture: Capture) -> list[tuple[str, str, str]]:
    log, found, samples, events = capture.log, capture.conditions, capture.log.samples, capture.log.events
    span = log.entries[-1].time - log.entries[0].time if log.entries else 0.0
    tiles = [("Spikes", f"{log.spikes:,}", f"in {with_prefix(span, 's')}")]
    if len(samples):
        early = log.early_samples if len(log.early_samples) else samples
        ratio = decibels(float(np.median(early.value_std)) / (rms(early.value) or 1.0))
        tiles.append(("Signal to stated error", f"{ratio:.1f} dB", "at the start, by the median deviation"))
    elif len(events):
        total, sound = capture.statuses.total(), events.status == "ok"
        tiles.append(("Events", f"{total:,}", f"{capture.statuses['ok']:,} are ok"))
        if sound.any():
            share = float(np.median(events.amplitude_std[sound] / np.abs(events.amplitude[sound])))
            late = with_prefix(float(np.median(events.time_std[sound])), "s")
            tiles.append(("Median deviation", late, f"in time, and {percent(share)} in size"))
    if capture.signal.bandwidth:
        return [*tiles, ("Noise", f"{found.noise:.2g}", "times what was expected")]
    hum = f"at {found.hum_frequency:.2f} Hz" if found.hum else "none found"
    drift = f"time constants {percent(abs(found.time_scale))}"
    return [*tiles, ("Offset drift", percent(abs(found.offset)), drift), ("Hum", percent(found.hum), hum)]


def _pictures(capture: Capture) -> dict[str, list[Part]]:
    log, events = capture.log, capture.log.events
    sections: dict[str, list[Part]] = {
        "": [Picture(overview_figure(log), "The whole capture")],
        "Close up": [
            "A residual is what the decoded signal leaves unexplained of one spike. The first spike after a "
            "silence has gathered the drift and hum of all of it. The others are small and patternless on a "
            "sound board: a pattern that repeats with each event means that the filter has changed.",
            Picture(close_up_figure(log, _residuals(capture)), "The first spikes and their residuals"),
        ],
    }
    if len(events):
        rows = [
            (name, f"{count:,}", MEANINGS.get(name, "they fit within the noise"))
            for name, count in capture.statuses.most_common()
        ]
        sections["Events"] = [
            Grid([("status", "events", "meaning"), *rows], words=True),
            Picture(sizes_figure(events), "The distribution of sizes"),
            listed(log.early_events, "The events"),
        ]
    if capture.signal.bandwidth:
        return sections | {
            "Drift and hum": ["Both lie in the band, so they are decoded as part of the waveform."]
        }
    sections["Drift and hum"] = [
        "As the decoder knew them at each moment. Each stays at its expected value until the spikes clearly "
        "show otherwise.",
        Picture(conditions_figure(log), "Drift, hum and noise over time"),
    ]
    return sections


def _residuals(capture: Capture) -> residuals.Residuals:
    log, machine = capture.log, capture.machine
    if not capture.signal.bandwidth:
        events = log.early_events
        finite = np.isfinite(events.time + events.amplitude)
        known = Events(events.time[finite], events.amplitude[finite])
        return residuals.of_events(machine, capture.signal, log.early_spikes, known)
    samples = log.early_samples
    kept = (samples.time >= log.early_spikes.time[0]) & (samples.time <= log.early_spikes.time[-1])
    if kept.sum() < LEAST_SAMPLES:
        return residuals.Residuals(np.empty(0), np.empty(0), np.empty(0, np.int64))
    plain = for_rows_alone(machine, 1 / (2 * capture.signal.bandwidth))
    rows = Equations(plain, tabulate(plain, DIRACS), from_zero=True).add(log.early_spikes, last=True)
    return residuals.of_waveform(machine, rows, Waveform(samples.time[kept], samples.value[kept]))


def _link(capture: Capture) -> list[Part]:
    if capture.link.frames:
        return [link_grid(capture.link)]
    return [f"The file is no recording of the link, so only its gaps are known: {len(capture.log.gaps):,}."]
