"""The figures of a run with events."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter

from temloop.decoder.inspection import Approximation
from temloop.model.piecewise import Piecewise
from temloop.model.records import Waveform
from temloop.model.score import INTERVAL_95
from temloop.model.signal import render, response
from temloop.model.triggers import Trigger
from temloop.report.drawing import (
    BLUE,
    CHANNEL_COLOURS,
    GREY,
    MOST_POINTS,
    ORANGE,
    RED,
    SHOWN_OF_KERNEL,
    WIDTH,
    add_legend,
    in_seconds,
    outline,
    panels_of,
    raster,
)
from temloop.report.result import EventResult, RunResult

MOST_EVENTS, FIRST_EVENTS = 200, 8
MOST_CHANNELS = 4
# The errors' axes end at this many times the usual error and its interval.
MOST_OVER_USUAL = 8.0
ANY = -np.inf, np.inf


def events_figure(result: EventResult) -> Figure:
    """Recovered against true events, and each one's errors with its 95 % interval."""
    truth, events, score = result.truth, result.events, result.score
    assert truth is not None and score is not None
    end = truth.time[MOST_EVENTS] if len(truth) > MOST_EVENTS else np.inf
    figure = Figure((WIDTH, 3.5), layout="constrained")
    panels = figure.subplot_mosaic([["events", "events"], ["time", "amplitude"]], height_ratios=[3, 2.2])
    top, shown = panels["events"], truth.time < end
    top.axhline(0, color=GREY, linewidth=0.6)
    top.vlines(truth.time[shown], 0, truth.amplitude[shown], color=GREY)
    top.plot(truth.time[shown], truth.amplitude[shown], "o", color=GREY, mfc="white", ms=9, label="true")
    missed = shown & ~np.isin(np.arange(len(truth)), score.true_index)
    if missed.any():
        top.plot(
            truth.time[missed], truth.amplitude[missed], "o", color=RED, mfc="white", ms=9, label="missed"
        )
    top.margins(x=0.03, y=0.15)
    # An invented event may be anywhere and of any size, and mustn't set the scales.
    limits = {"xlim": top.get_xlim(), "ylim": top.get_ylim()} if len(truth) else {}
    _mark_events(top, result, end, **limits)
    top.set(**limits)
    top.set(title="Events" + f" (the first {MOST_EVENTS})" * bool(end < np.inf), ylabel="amplitude")
    add_legend(top)

    kept = score.true_index < MOST_EVENTS
    true, found = score.true_index[kept], score.decoded_index[kept]
    late = score.time_errors[kept] * result.scenario.machine.time_scale
    spread = 100 * events.amplitude_std[found] / np.abs(truth.amplitude[true])
    for name, error, std in (
        ("time", late, events.time_std[found]),
        ("amplitude", 100 * score.amplitude_errors[kept], spread),
    ):
        panel = panels[name]
        panel.axhline(0, color=GREY, linewidth=0.6)
        bars = np.where(np.isfinite(std), INTERVAL_95 * std, 0)
        most = MOST_OVER_USUAL * np.median(np.abs(error) + bars) if len(error) else 0.0
        inside = np.abs(error) <= most
        panel.errorbar(
            truth.time[true][inside],
            error[inside],
            bars[inside].clip(0, most),
            fmt="o",
            color=BLUE,
            ms=3,
            elinewidth=0.8,
        )
        if not inside.all():
            beyond = error[~inside].clip(-most, most)
            panel.plot(truth.time[true][~inside], beyond, "*", color=RED, ms=7, label="off the scale")
            panel.legend(loc="best")
        panel.set(
            title=f"{name.capitalize()} error, with the decoder's own 95 % interval", xlim=top.get_xlim()
        )
    panels["time"].yaxis.set_major_formatter(EngFormatter("s"))
    panels["amplitude"].yaxis.set_major_formatter(lambda value, _: f"{value:.3g} %")
    for panel in panels.values():
        in_seconds(panel)
    return figure


def recording_figure(result: EventResult, recording: Waveform) -> Figure:
    """A recording with the events found in it; and its first ones, with the signal that they add up to."""
    figure, (whole, start) = panels_of(2, 1, 5.0, sharex=False)
    scenario, events = result.scenario, result.events
    whole.plot(*outline(recording), color=GREY, linewidth=0.6, label="recording")
    _mark_events(whole, result, np.inf)
    if result.truth is None and result.in_samples and result.against_samples:
        lost = np.delete(np.arange(len(result.in_samples)), result.against_samples.true_index)
        if len(missing := result.in_samples[lost]):
            whole.plot(
                missing.time, missing.amplitude, "o", color=RED, mfc="white", label="in the samples, but lost"
            )
    whole.set(title="Events, in the time and the unit that were played", ylabel="amplitude")
    first = events[np.isfinite(events.time)][:FIRST_EVENTS]
    room = FIRST_EVENTS * scenario.machine.time_scale
    ends = (first.time[0] - room, first.time[-1] + 2 * room) if len(first) else (0.0, recording.time[-1])
    shown = recording[(recording.time >= ends[0]) & (recording.time <= ends[1])]
    start.plot(*outline(shown), color=GREY, linewidth=2, label="recording")
    if scenario.signal.kind != "diracs":
        rebuilt = render(
            events[events.time < ends[1] + room],
            scenario.signal,
            duration=float(ends[1]),
            edge=float(recording.time[1]),
        )
        start.plot(*outline(rebuilt), color=BLUE, label="rebuilt, with the usual shape")
    else:
        start.vlines(first.time, *start.get_ylim(), color=BLUE, linewidth=0.8, label="found")
    if result.truth is not None:
        listed = result.truth.time[(result.truth.time > ends[0]) & (result.truth.time < ends[1])]
        start.plot(listed, 0 * listed, "|", color="black", ms=9, label="listed")
    start.set(title="The first few", ylabel="amplitude", xlim=ends)
    for axes in (whole, start):
        in_seconds(axes)
        add_legend(axes)
    return figure


def _mark_events(
    axes: Axes,
    result: EventResult,
    end: float,
    xlim: tuple[float, float] = ANY,
    ylim: tuple[float, float] = ANY,
) -> None:
    """One beyond the limits is drawn at them."""
    events = result.events
    index = np.arange(len(events))
    invented = ~np.isin(index, result.score.decoded_index if result.score else index)
    doubtful = events.status != "ok"
    for chosen, style, colour, label in (
        (~invented & ~doubtful, "o", BLUE, "recovered"),
        (~invented & doubtful, "D", ORANGE, "recovered, but flagged"),
        (invented, "x", RED, "invented"),
    ):
        if len(shown := np.flatnonzero(chosen & (events.time < end))[:MOST_POINTS]):
            place = events.time[shown].clip(*xlim), events.amplitude[shown].clip(*ylim)
            axes.plot(*place, style, color=colour, ms=4.5, label=label, clip_on=False)


def traces_figure(result: RunResult) -> Figure:
    """Input, filter, integrator or reference, and spikes."""
    figure, (source, filtered, trigger, fired) = panels_of(4, 1, 6.0)
    traces, spikes = result.traces, result.spikes
    start, end = traces["input"].time[[0, -1]]
    source.plot(*outline(traces["input"]), color="black")
    inside = next(name for name in traces if name.startswith("ch0.") and name != "ch0.filter").partition(".")[
        2
    ]
    crossing = inside == "reference"
    count = min(len(result.scenario.machine.channels), MOST_CHANNELS)
    for index, colour in enumerate(CHANNEL_COLOURS[:count]):
        output = outline(traces[f"ch{index}.filter"])
        filtered.plot(*output, color=colour, label=f"channel {index}")
        inner = traces[f"ch{index}.{inside}"]
        trigger.plot(*outline(inner), color=GREY if crossing else colour, linewidth=0.6)
        if crossing:
            trigger.plot(*output, color=colour)
    raster(fired, spikes[(spikes.time > start) & (spikes.time < end)], count)
    in_volts = bool(result.input_scale)
    integrator = inside.capitalize() + ", which the board inverts" * in_volts
    titles = ("Input", "Filter", "Filter and reference" if crossing else integrator)
    for axes, title in zip((source, filtered, trigger), titles, strict=True):
        axes.set(title=title, ylabel="V" * in_volts)
    fired.set(title="Spikes as the host received them: up for +1, down for −1", xlim=(start, end))
    in_seconds(fired)
    if count > 1:
        add_legend(filtered)
    return figure


def kernel_figure(result: EventResult) -> Figure:
    """The nominal and the calibrated response to one event, and their difference."""
    scenario = result.scenario
    machine, signal = result.calibration.setup()
    if not scenario.states_machine:
        return _lone_kernel_figure(response(machine.channels[0].kernel, signal), machine.channels[0].trigger)
    figure, (shapes, difference) = panels_of(1, 2, 2.8)
    pairs = zip(scenario.machine.channels, machine.channels, CHANNEL_COLOURS, strict=False)
    for index, (nominal, fitted, colour) in enumerate(pairs):
        wanted, measured = response(nominal.kernel, scenario.signal.as_known), response(fitted.kernel, signal)
        end = max(shape.time_of_fraction(SHOWN_OF_KERNEL) for shape in (wanted, measured))
        time = np.linspace(wanted.start - end / 50, 1.1 * end, 800)
        suffix = f" {index}" * (len(machine.channels) > 1)
        shapes.plot(time, wanted(time) / wanted.peak, "--", color=colour, alpha=0.6, label=f"nominal{suffix}")
        shapes.plot(time, measured(time) / wanted.peak, color=colour, label=f"calibrated{suffix}")
        difference.plot(time, 100 * (measured(time) - wanted(time)) / wanted.peak, color=colour)
    shapes.set(title="Response to one event", ylabel="share of the nominal peak")
    shapes.legend()
    difference.axhline(0, color=GREY, linewidth=0.6)
    difference.set(title="Calibrated minus nominal", ylabel="% of the nominal peak")
    in_seconds(shapes)
    return figure


def _lone_kernel_figure(shape: Piecewise, trigger: Trigger) -> Figure:
    figure, (axes,) = panels_of(1, 1, 2.8)
    time = np.linspace(shape.start, 1.1 * shape.time_of_fraction(SHOWN_OF_KERNEL), 800)
    axes.axhline(0, color=GREY, linewidth=0.6)
    axes.plot(time, shape(time), color=BLUE)
    unit = "thresholds a second" if trigger.integrates else "share of the trigger's level"
    axes.set(title="Calibrated response to an event of amplitude 1", ylabel=unit)
    in_seconds(axes)
    return figure


def approximation_figure(approximation: Approximation, event_time: float) -> Figure:
    """The exponentials that the spikes' intervals should add up to, and how well they do."""
    figure, (curves, error) = panels_of(1, 2, 2.8)
    time = approximation.time - event_time
    target, achieved = np.atleast_2d(approximation.target), np.atleast_2d(approximation.achieved)
    parts = [np.real, np.imag] if np.imag(target).any() else [np.real]
    for index, part in enumerate(parts):
        wide = curves.plot(time, part(target).T, color=GREY, linewidth=3.5, alpha=0.45)
        thin = curves.plot(time, part(achieved).T, color=BLUE)
        if not index:
            curves.legend([wide[0], thin[0]], ["wanted", "from the spikes"])
    miss = np.abs(achieved - target).max(axis=0) / np.abs(target).max()
    error.semilogy(time, np.maximum(miss, np.finfo(float).eps), color=BLUE)
    curves.set(title="Exponentials" + " (real and imaginary parts)" * (len(parts) > 1))
    error.set(title="Relative error")
    for axes in (curves, error):
        axes.set(xlabel="time from the event")
    in_seconds(curves)
    return figure
