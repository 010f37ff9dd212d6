"""report.html: one file, with no scripts and nothing to fetch. All text passes through `escape`."""

import base64
import io
import math
from collections.abc import Sequence
from html import escape
from pathlib import Path

import matplotlib.style
import numpy as np
from matplotlib.figure import Figure

from temloop.decoder.inspection import exponential_approximation
from temloop.model.errors import InputError
from temloop.model.score import rms
from temloop.report import figures
from temloop.report.result import Errors, RunResult
from temloop.report.summary import in_t, is_clean, method_rows, percent, verdict, what_to_improve, with_prefix

MOST_LISTED_EVENTS = 500
METHODS = {
    "ideal": "the paper's method, nominal kernel",
    "approx": "least-squares exponentials, calibrated",
    "refined": "a fit to every spike; shown above",
}


def format_report(result: RunResult, scenario_text: str) -> str:
    scenario = result.scenario
    title = escape(scenario.title or Path(scenario.name).name)
    with matplotlib.style.context(["default", figures.STYLE]):
        parts = (_headline, _warnings, _budget, _waveforms, _calibration, _approximation, _link, _events)
        body = "\n".join(part(result) for part in parts)
    return f"""<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>temloop: {title}</title>
<style>{Path(__file__).with_name("report.css").read_text(encoding="utf-8")}</style></head>
<body><h1>{title}</h1>
{body}
<details><summary>The scenario</summary><pre>{escape(scenario_text)}</pre></details>
</body></html>
"""


def _image(figure: Figure, description: str) -> str:
    drawing = io.BytesIO()
    figure.savefig(drawing, format="svg", metadata=dict.fromkeys(("Date", "Creator", "Format", "Type")))
    encoded = base64.b64encode(drawing.getvalue()).decode()
    return f'<img alt="{escape(description)}" src="data:image/svg+xml;base64,{encoded}">'


def _table(rows: Sequence[Sequence[str]], *, words: bool = False) -> str:
    """The first row is the headings. With `words` the last column is prose, as is the end of a short row."""

    def line(row: Sequence[str], tag: str) -> str:
        span = len(rows[0]) - len(row) + 1
        last = f' class="words" colspan="{span}"' if words or span > 1 else ""
        cells = (f"<{tag}{last * (at == len(row))}>{escape(cell)}</{tag}>" for at, cell in enumerate(row, 1))
        return f"<tr>{''.join(cells)}</tr>"

    lines = [line(rows[0], "th"), *(line(row, "td") for row in rows[1:])]
    return f'<div class="table"><table>{"".join(lines)}</table></div>'


def _section(title: str, text: str, *content: str) -> str:
    return f"<h2>{escape(title)}</h2><p>{escape(text)}</p>{''.join(content)}"


def _headline(result: RunResult) -> str:
    scenario, count = result.scenario, len(result.warnings)
    source = (
        f"ngspice, {100 * scenario.circuit.tolerance:g} % parts"
        if scenario.engine == "spice"
        else "The ideal model"
    )
    setup = (
        f"{source} → {with_prefix(scenario.board.clock, 'Hz')} timer → serial port → decoder. "
        f"T = {with_prefix(scenario.machine.time_scale, 's')}, seed {scenario.seed}."
    )
    link = f' <a href="#warnings">{count} warning{"s" * (count > 1)}</a>' if count else ""
    tiles = (
        f'<div class="tile"><span>{escape(name)}</span>'
        f"<b>{escape(figure)}</b><span>{escape(note)}</span></div>"
        for name, figure, note in _tiles(result)
    )
    figure = (
        figures.recording_figure(result, result.recording)
        if result.recording
        else figures.events_figure(result)
    )
    headings, *rows = method_rows(result)
    rows = [(*row, METHODS[row[0]]) if len(row) == len(headings) else row for row in rows]
    return (
        f'<p class="setup">{escape(setup)}</p>'
        f'<p class="verdict{" clean" * is_clean(result)}">{escape(verdict(result))}{link}</p>'
        f'<div class="tiles">{"".join(tiles)}</div>'
        f"{_image(figure, 'The recovered events')}{_table([(*headings, ''), *rows], words=True)}"
    )


def _tiles(result: RunResult) -> list[tuple[str, str, str]]:
    scale, events, link = result.scenario.machine.time_scale, result.events, result.link
    bound = result.budget.bound if result.budget else Errors(math.nan, math.nan)
    if result.score:
        kind, errors = "error", Errors(result.score.time_rms, result.score.amplitude_rms)
    else:
        kind = "uncertainty"
        errors = Errors(rms(events.time_std) / scale, rms(events.amplitude_std / events.amplitude))
    ratio = errors.time / bound.time if result.score and bound.time else math.nan
    return [
        (f"Time {kind}, rms", with_prefix(errors.time * scale, "s"), f"{in_t(errors.time)} T"),
        (f"Amplitude {kind}, rms", percent(errors.amplitude), f"the bound is {percent(bound.amplitude)}"),
        (
            "Cramér-Rao bound on time",
            with_prefix(bound.time * scale, "s"),
            f"the error is {ratio:,.1f} times this"
            if math.isfinite(ratio)
            else "from the timer and the noise",
        ),
        ("Spikes received", f"{link.spikes:,}", f"{link.lost_spikes:,} lost; link load {percent(link.load)}"),
    ]


def _warnings(result: RunResult) -> str:
    items = "".join(f"<li>{escape(sentence)}</li>" for sentence in result.warnings)
    return f'<h2 id="warnings">Warnings</h2><ul class="warnings">{items}</ul>' if items else ""


def _budget(result: RunResult) -> str:
    budget, scale = result.budget, result.scenario.machine.time_scale
    if budget is None:
        return _section("Error budget", what_to_improve(result))
    entries = [
        *((name, errors, origin) for name, (errors, origin, _) in budget.causes.items()),
        ("all together", budget.total, "the root of the sum of their squares"),
        ("Cramér-Rao bound", budget.bound, "no unbiased decoder does better with this timer and this noise"),
    ]
    if budget.gain_change:
        origin = "modelled: the temperature changes every amplitude by this, which spikes can't show"
        entries.append(("change of gain", Errors(0.0, abs(budget.gain_change)), origin))
    if result.score:
        entries.append(
            ("measured", Errors(result.score.time_rms, result.score.amplitude_rms), "against the truth")
        )
    rows = [("", "time rms", "in T", "amplitude rms", "where it comes from")]
    for name, (time, amplitude), origin in entries:
        rows.append((name, with_prefix(time * scale, "s"), in_t(time), percent(amplitude), origin))
    figure = _image(figures.budget_figure(result, budget), "The error budget")
    return _section("Error budget", what_to_improve(result), figure, _table(rows, words=True))


def _waveforms(result: RunResult) -> str:
    origin = (
        "node voltages from ngspice"
        if result.scenario.engine == "spice"
        else "the model's signals, without noise"
    )
    return _section(
        "Inside the machine",
        f"The start of the test: {origin}. The decoder sees only the spikes.",
        _image(figures.waveforms_figure(result), "Input, filter, integrator and spikes"),
    )


def _calibration(result: RunResult) -> str:
    machine, quality = result.calibration.machine, result.calibration.quality
    rows = [["", *(f"channel {index}" for index in range(len(machine.channels)))]]
    for index, channel in enumerate(machine.channels):
        for at, (name, value) in enumerate(channel.trigger.description().items(), 1):
            rows += [[name]] * (not index)
            rows[at].append(value)
    origin = (
        f"Fitted to {quality.spikes:,} spikes from {quality.events} known events, none of them the test's. "
        f"On those held out, it erred by {with_prefix(quality.held_out_time_rms, 's')} and "
        f"{percent(quality.held_out_amplitude_rms)} rms."
        if quality.fitted
        else "Skipped: the decoder was given the scenario's own machine, which no real board can be."
    )
    return _section(
        "Calibration",
        f"{origin} The known events put the timer's clock error at {1e6 * machine.clock_error:z.1f} ppm.",
        _image(figures.kernel_figure(result), "The nominal and the calibrated kernel"),
        _table(rows),
    )


def _approximation(result: RunResult) -> str:
    title, events = "Exponential approximation", result.events
    if not len(events):
        return _section(title, "No event was found to show it on.")
    time = float(events.time[np.argmax(events.status == "ok")])
    try:
        approximation = exponential_approximation(result.spikes, *result.calibration.setup(), time)
    except InputError as error:
        return _section(title, f"It can't be shown: {error}")
    return _section(
        title,
        "Each spike measures the input through a known window. Weighted sums of the windows imitate "
        "exponentials, which turns the measurements into moments for Prony's method. This is how well "
        f"they do round the event at {with_prefix(time, 's')}. The approx method then narrows the interval.",
        _image(
            figures.approximation_figure(approximation, time), "The exponential approximation and its error"
        ),
    )


def _link(result: RunResult) -> str:
    link = result.link
    cells = {
        "bytes": f"{link.bytes:,}",
        "frames": f"{link.frames:,}",
        "spikes": f"{link.spikes:,}",
        "bytes a spike": f"{link.bytes_per_spike:.2f}" if link.spikes else "–",
        "mean load": percent(link.load),
        "spikes lost": f"{link.lost_spikes:,}",
        "gaps": f"{link.gaps:,}",
        "bad frames": f"{link.bad_frames:,}",
    }
    return _section(
        "Link",
        f"The test's bytes, over {with_prefix(link.duration, 's')} at {link.baud:,} baud, through a pty.",
        _table([list(cells), list(cells.values())]),
    )


def _events(result: RunResult) -> str:
    events = result.events
    rows = [("time (s)", "amplitude", "time std", "amplitude std", "status")] + [
        (
            f"{events.time[index]:.9g}",
            f"{events.amplitude[index]:.6g}",
            with_prefix(events.time_std[index], "s"),
            f"{events.amplitude_std[index]:.2g}",
            str(events.status[index]),
        )
        for index in range(min(len(events), MOST_LISTED_EVENTS))
    ]
    name = "The events" + f" (the first {MOST_LISTED_EVENTS})" * (len(events) > MOST_LISTED_EVENTS)
    opened = " open" * (result.truth is None)
    return f"<h2>Data</h2><details{opened}><summary>{name}</summary>{_table(rows)}</details>"
