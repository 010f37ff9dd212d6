"""The error budget in words, as a table and as a picture. A waveform's has no column of time."""

import numpy as np
from matplotlib.figure import Figure

from temloop.model.score import decibels
from temloop.report.drawing import BLUE, GREY, ORANGE, in_seconds, panels_of
from temloop.report.page import Grid, Part, Picture
from temloop.report.result import Budget, Errors, RunResult
from temloop.report.summary import in_t, percent, what_to_improve, with_prefix


def budget_section(result: RunResult) -> list[Part]:
    budget, scale = result.budget, result.scenario.machine.time_scale
    if budget is None:
        return [what_to_improve(result)]
    entries = [
        *(
            (name, errors, f"{origin}. To lessen it, {remedy}")
            for name, (errors, origin, remedy) in budget.causes.items()
        ),
        ("all together", budget.total, "the root of the sum of their squares"),
    ]
    if budget.bound:
        origin = "no unbiased decoder does better with this timer and this noise"
        entries.append(("Cramér-Rao bound", budget.bound, origin))
    if budget.gain_change:
        origin = "modelled: the temperature changes every amplitude by this, which spikes can't show"
        entries.append(("change of gain", Errors(0.0, abs(budget.gain_change)), origin))
    if result.measured:
        entries.append(("measured", result.measured, "against the truth"))

    def cells(time: float, size: float) -> tuple[str, ...]:
        if result.scenario.signal.bandwidth:
            return percent(size), f"{decibels(size):.1f} dB"
        return with_prefix(time * scale, "s"), in_t(time), percent(size)

    headings = (
        ("error rms", "signal to error")
        if result.scenario.signal.bandwidth
        else ("time rms", "in T", "amplitude rms")
    )
    rows = [
        ("", *headings, "where it comes from"),
        *((name, *cells(*errors), origin) for name, errors, origin in entries),
    ]
    return [what_to_improve(result), Picture(_figure(result, budget), "The error budget"), Grid(rows, True)]


def _figure(result: RunResult, budget: Budget) -> Figure:
    rows = {**budget.shares, "all together": budget.total} | (
        {"measured": result.measured} if result.measured else {}
    )
    colours = [*[BLUE] * len(budget.shares), GREY, ORANGE][: len(rows)]
    sizes = np.nan_to_num(list(rows.values()), posinf=0.0).T * [[result.scenario.machine.time_scale], [100]]
    timed = not result.scenario.signal.bandwidth
    figure, panels = panels_of(1, 1 + timed, 0.9 + 0.22 * len(budget.causes), sharex=False)
    for axes, column in zip(panels[::-1], sizes[::-1], strict=False):
        axes.barh(list(rows), column, color=colours, height=0.65)
        axes.invert_yaxis()
        axes.locator_params("x", nbins=6)
    panels[-1].set(title="Amplitude, rms" if timed else "Error, as a share of the waveform's rms")
    panels[-1].xaxis.set_major_formatter(lambda value, _: f"{value:.3g} %")
    if timed:
        panels[0].set(title="Time, rms")
        in_seconds(panels[0])
    return figure
