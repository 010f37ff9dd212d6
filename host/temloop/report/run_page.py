"""A run's report.html."""

import math
from pathlib import Path

import numpy as np

from temloop.decoder.inspection import exponential_approximation
from temloop.model.errors import InputError
from temloop.model.score import decibels, rms
from temloop.report import figures, waveform_figures
from temloop.report import summary as words
from temloop.report.budget import budget_section
from temloop.report.page import Folded, Grid, Notices, Page, Part, Picture, link_grid, listed, styled
from temloop.report.pins import pins_figure
from temloop.report.result import Errors, EventResult, RunResult, WaveformResult
from temloop.report.summary import in_t, percent, with_prefix
from temloop.report.uniform import uniform_section

METHODS = {
    "ideal": "for comparison: the paper's method, uncalibrated",
    "approx": "least-squares exponentials, calibrated",
    "refined": "a fit to every spike; shown above",
}


def format_report(result: RunResult, scenario_text: str) -> str:
    scenario, link = result.scenario, result.link
    source = "ngspice" if scenario.engine == "spice" else "The model"
    source += (
        f", {100 * scenario.circuit.tolerance:g} % parts" if result.input_scale else " of an ideal machine"
    )
    if scenario.engine == "spice" and (encoder := scenario.circuit.encoder):
        source = f"ngspice, {encoder.file.name}, whose parts have no noise there"
    scale = result.input_scale or (scenario.circuit.input_scale if scenario.circuit.encoder else None) or 1.0
    if scale != 1:
        stated = "Your own amplifier" if scenario.circuit.input_scale else "A generator"
        ahead = "Your own divider" if scale < 1 else stated
        source = f"{ahead}, taken as flawless, at {scale:g} V a unit → {source[0].lower()}{source[1:]}"
    received = (
        "Spikes received",
        f"{link.spikes:,}",
        f"{link.lost_spikes:,} lost; link load {percent(link.load)}",
    )
    with styled():
        own, tiles = _of_kind(result)
        sections: dict[str, list[Part]] = {
            "": own.pop(""),
            "Warnings": [Notices(result.warnings)] * bool(result.warnings),
            "Beside an ordinary converter": uniform_section(result),
            "Error budget": budget_section(result),
            "Inside the machine": _inside(result),
            "Calibration": own.pop("Calibration"),
            "Link": [
                f"The test's bytes, over {with_prefix(link.duration, 's')} at {link.baud:,} baud.",
                link_grid(link),
            ],
            **own,
            "Data": [*own.get("Data", []), Folded("The scenario", scenario_text)],
        }
        return Page(
            title=scenario.title or Path(scenario.name).name,
            setup=f"{source} → {with_prefix(scenario.board.clock, 'Hz')} timer → serial port → decoder. "
            f"The filter's time scale T is {with_prefix(scenario.machine.time_scale, 's')}; seed "
            f"{scenario.seed}.{words.slowed(scenario)}",
            verdict=words.verdict(result),
            clean=words.is_clean(result),
            tiles=[*tiles, received],
            sections=sections,
            warnings=len(result.warnings),
        ).html()


def _of_kind(result: RunResult) -> tuple[dict[str, list[Part]], list[tuple[str, str, str]]]:
    """The sections and the tiles that events and waveforms don't share."""
    if isinstance(result, WaveformResult):
        return _of_waveform(result), words.waveform_figures(result)
    assert isinstance(result, EventResult)
    return _of_events(result), _tiles(result)


def _of_waveform(result: WaveformResult) -> dict[str, list[Part]]:
    quality = result.calibration.quality
    origin = (
        f"Fitted to {quality.spikes:,} spikes from a known waveform, which isn't the test's. Its parts, "
        f"held out in turn, came back at {decibels(quality.held_out_amplitude_rms):.1f} dB."
    )
    response = waveform_figures.response_figure(result.calibration)
    return {
        "": [Picture(waveform_figures.result_figure(result), "The waveform, its error, and their spectra")],
        "Calibration": _calibration(result, origin, Picture(response, "The calibrated response")),
    }


def _of_events(result: EventResult) -> dict[str, list[Part]]:
    quality, (headings, *rows) = result.calibration.quality, words.method_rows(result)
    rows = [(*row, METHODS[row[0]]) if len(row) == len(headings) else row for row in rows]
    figure = (
        figures.recording_figure(result, result.recording)
        if result.recording
        else figures.events_figure(result)
    )
    origin = (
        f"Fitted to {quality.spikes:,} spikes from {quality.events} known events, none of them the test's. "
        f"On those held out, it erred by {with_prefix(quality.held_out_time_rms, 's')} and "
        f"{percent(quality.held_out_amplitude_rms)} rms."
        if quality.fitted
        else "Skipped: the decoder was given the scenario's own machine, which no real board can be."
    )
    kernels = Picture(figures.kernel_figure(result), "The nominal and the calibrated kernel")
    return {
        "": [Picture(figure, "The recovered events"), Grid([(*headings, ""), *rows], True)],
        "Calibration": _calibration(result, origin, kernels),
        "Exponential approximation": _approximation(result),
        "Data": [listed(result.events, "The events", opened=result.truth is None)],
    }


def _tiles(result: EventResult) -> list[tuple[str, str, str]]:
    scale, events = result.scenario.machine.time_scale, result.events
    bound = (result.budget and result.budget.bound) or Errors(math.nan, math.nan)
    kind, errors = (
        "uncertainty",
        Errors(rms(events.time_std) / scale, rms(events.amplitude_std / events.amplitude)),
    )
    if result.measured:
        kind, errors = "error", result.measured
    ratio = errors.time / bound.time if kind == "error" and bound.time else math.nan
    remark = (
        f"the error is {ratio:,.1f} times this" if math.isfinite(ratio) else "from the timer and the noise"
    )
    return [
        (f"Time {kind}, rms", with_prefix(errors.time * scale, "s"), f"{in_t(errors.time)} T"),
        (f"Amplitude {kind}, rms", percent(errors.amplitude), f"the bound is {percent(bound.amplitude)}"),
        ("Cramér-Rao bound on time", with_prefix(bound.time * scale, "s"), remark),
    ]


def _inside(result: RunResult) -> list[Part]:
    if "pin.in" in result.traces:
        picture = Picture(pins_figure(result.traces, result.spikes), "The circuit's pins, and its spikes")
        return [
            "The start of the test, from a finer run of ngspice. The decoder sees only the spikes.",
            picture,
        ]
    origin = (
        "node voltages from ngspice"
        if result.scenario.engine == "spice"
        else "the model's signals, without noise or rails"
    )
    return [
        f"Early in the test: {origin}. The decoder sees only the spikes.",
        Picture(figures.traces_figure(result), "Input, filter, trigger and spikes"),
    ]


def _calibration(result: RunResult, origin: str, picture: Picture) -> list[Part]:
    machine = result.calibration.machine
    described = [channel.description() for channel in machine.channels]
    rows = [["", *(f"channel {index}" for index in range(len(described)))]]
    rows += [[name, *(each.get(name, "") for each in described)] for name in max(described, key=len)]
    return [
        f"{origin} It puts the timer's clock error at {1e6 * machine.clock_error:z.1f} ppm.",
        picture,
        Grid(rows),
    ]


def _approximation(result: EventResult) -> list[Part]:
    events = result.events
    if result.scenario.signal.variation:
        return []
    if not len(events):
        return ["No event was found to show it on."]
    time = float(events.time[np.argmax(events.status == "ok")])
    try:
        approximation = exponential_approximation(result.spikes, *result.calibration.setup(), time)
    except InputError as error:
        return [f"It can't be shown: {error}"]
    return [
        "Each spike measures the input through a known window. Weighted sums of the windows imitate "
        "exponentials, which turns the measurements into moments for Prony's method. This is how well "
        f"they do round the event at {with_prefix(time, 's')}. The approx method then narrows the interval.",
        Picture(
            figures.approximation_figure(approximation, time), "The exponential approximation and its error"
        ),
    ]
