"""The pictures of a capture, which need no truth."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from temloop.equations.residuals import Residuals
from temloop.model.records import DecodedEvents
from temloop.model.score import INTERVAL_95
from temloop.report.drawing import (
    BLUE,
    GREY,
    MOST_POINTS,
    ORANGE,
    RED,
    add_legend,
    in_seconds,
    outline,
    panels_of,
    raster,
)
from temloop.report.logbook import Logbook
from temloop.report.waveform_figures import shade

MOST_GAPS, BINS, CLOSE_SPIKES = 200, 60, 400


def overview_figure(log: Logbook) -> Figure:
    figure, (signal, rate) = panels_of(2, 1, 3.8)
    _draw_signal(signal, log, np.inf)
    time, count = np.array([(entry.time, entry.spikes) for entry in log.entries]).T
    # Even bins, since a batch can be so short that it shows one event's rate.
    edges, width = np.linspace(time[0], time[-1], BINS + 1, retstep=True)
    rate.stairs(np.diff(np.interp(edges, time, count)) / (width or np.inf), edges, color=BLUE)
    for start, end in np.clip(log.gaps[:MOST_GAPS], time[0], time[-1]):
        rate.axvspan(start, end, color=RED, alpha=0.3)
    rate.set(title="Spikes a second" + ", with gaps in red" * bool(log.gaps), ylim=(0, None))
    in_seconds(rate)
    return figure


def close_up_figure(log: Logbook, residuals: Residuals) -> Figure:
    figure, (signal, fired, left) = panels_of(3, 1, 5.2)
    spikes = log.early_spikes
    first = 0
    if len(log.early_samples) and len(residuals.time):
        first = int(np.searchsorted(spikes.time, residuals.time[0]))
    elif len(log.early_events) and log.early_events.time[0] < spikes.time[-1]:
        # A trigger that fires at rest may have done so for long.
        first = max(int(np.searchsorted(spikes.time, log.early_events.time[0])) - CLOSE_SPIKES // 4, 0)
    start, end = spikes.time[first], spikes.time[first : first + CLOSE_SPIKES][-1]
    _draw_signal(signal, log, end)
    raster(fired, spikes[(spikes.time >= start) & (spikes.time <= end)], int(spikes.channel.max()) + 1)
    fired.set(title="Spikes: up for +1, down for −1")
    shown = residuals.time <= end
    left.plot(residuals.time[shown], 100 * residuals.share[shown], ".", color=BLUE, ms=3)
    left.axhline(0, color=GREY, linewidth=0.6)
    left.set(title="Residuals, before drift and hum are removed", ylabel="% of the level")
    margin = 0.03 * (end - start) or 1e-6
    left.set_xlim(start - margin, end + margin)
    in_seconds(left)
    return figure


def sizes_figure(events: DecodedEvents) -> Figure:
    figure, (sizes, deviations) = panels_of(1, 2, 2.6, sharex=False)
    finite, sound = np.isfinite(events.amplitude), events.status == "ok"
    # A flagged event's size may be wild, and mustn't set the scale.
    edges = np.histogram_bin_edges(events.amplitude[finite & (sound | ~sound.any())], BINS)
    within = (events.amplitude >= edges[0]) & (events.amplitude <= edges[-1])
    flagged = "flagged" + f" ({(~within).sum()} off the scale)" * (not within.all())
    parts = [events.amplitude[within & each] for each in (sound, ~sound)]
    sizes.hist(parts, edges.tolist(), stacked=True, color=(BLUE, ORANGE), label=("ok", flagged))
    sizes.set(title="Sizes", xlabel="amplitude", ylabel="events")
    add_legend(sizes)
    shown = np.flatnonzero(sound)[:MOST_POINTS]
    deviations.plot(
        events.amplitude[shown], events.amplitude_std[shown], ".", color=BLUE, ms=3, rasterized=True
    )
    deviations.set(title="Standard deviation of each ok size", xlabel="amplitude", ylim=(0, None))
    return figure


def conditions_figure(log: Logbook) -> Figure:
    figure, panels = panels_of(2, 2, 3.8)
    time = [entry.time for entry in log.entries]
    lines = (
        ("offset", 100, "Offset drift, % of a typical peak"),
        ("time_scale", 100, "Drift of the time constants, %"),
        ("hum", 100, "Hum, % of a typical peak"),
        ("noise", 1, "Noise, as a multiple of what was expected"),
    )
    for axes, (name, scale, title) in zip(panels, lines, strict=True):
        axes.plot(time, [scale * getattr(entry.conditions, name) for entry in log.entries], color=BLUE)
        axes.set(title=title)
        axes.locator_params("x", nbins=5)
        in_seconds(axes)
    return figure


def _draw_signal(axes: Axes, log: Logbook, end: float) -> None:
    if len(samples := log.samples):
        kept = samples.time <= end
        samples = type(samples)(samples.time[kept], samples.value[kept], samples.value_std[kept])
        axes.plot(*outline(samples), color=BLUE, linewidth=0.7)
        limits = axes.get_ylim()
        shade(axes, samples)
        axes.set(title="Waveform, with its 95 % interval", ylim=limits)
        return
    events = log.events
    for chosen, style, colour, label in (
        (events.status == "ok", "o", BLUE, "ok"),
        (events.status != "ok", "D", ORANGE, "flagged"),
    ):
        shown = np.flatnonzero(chosen & (events.time <= end))
        shown = shown[:: len(shown) // MOST_POINTS + 1]
        time, size = events.time[shown], events.amplitude[shown]
        half = np.minimum(INTERVAL_95 * events.amplitude_std[shown], np.abs(size))
        axes.vlines(time, size - half, size + half, color=colour, linewidth=0.8, rasterized=True)
        axes.plot(
            time, size, style, color=colour, ms=3.5 if len(shown) < 500 else 1.5, label=label, rasterized=True
        )
    axes.set(title="Events, with 95 % intervals", ylabel="amplitude")
    add_legend(axes)
