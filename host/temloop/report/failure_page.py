"""The page and the summary of a run that gave no result."""

import json
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from temloop.model.records import Spikes, Waveform
from temloop.report.drawing import BLUE, GREY, MOST_POINTS, in_seconds, panels_of
from temloop.report.page import Folded, Notices, Page, Part, Picture, styled
from temloop.report.pins import pins_figure
from temloop.report.summary import summary_head
from temloop.scenario import Scenario


def format_failure(
    scenario: Scenario,
    cause: str,
    warnings: Sequence[str],
    spikes: dict[str, Spikes],
    traces: dict[str, Waveform],
    text: str,
) -> dict[str, str]:
    """`spikes` are by the name of their run. `traces` are the test's, and `text` is the scenario's."""
    figures: dict[str, object] = dict.fromkeys(("true_events", "bound", "budget")) | {"methods": {}}
    summary = summary_head(scenario) | figures | {"calibrated": False, "failure": cause, "warnings": warnings}
    with styled():
        pictures: list[Part] = [Picture(_spikes_figure(spikes), "The spikes that came")] if spikes else []
        if "pin.in" in traces:
            pictures.append(Picture(pins_figure(traces, spikes["test"]), "The circuit's pins in the test"))
        page = Page(
            title=scenario.title or Path(scenario.name).name,
            setup=f"The engine {scenario.engine}; seed {scenario.seed}.",
            verdict=f"Failed: {cause}",
            clean=False,
            tiles=[
                (f"Spikes in the {name}", f"{len(each):,}", "as the host received them")
                for name, each in spikes.items()
            ],
            sections={
                "": pictures,
                "Warnings": [Notices(warnings)] * bool(warnings),
                "Data": [Folded("The scenario", text)],
            },
            warnings=len(warnings),
        ).html()
    return {"summary.json": json.dumps(summary, indent=2, ensure_ascii=False) + "\n", "report.html": page}


def _spikes_figure(spikes: dict[str, Spikes]) -> Figure:
    figure, panels = panels_of(len(spikes), 1, 1.6 * len(spikes), sharex=False)
    for axes, (name, each) in zip(panels, spikes.items(), strict=True):
        shown = np.arange(0, len(each), len(each) // MOST_POINTS + 1)
        axes.vlines(each.time[shown], 0, each.polarity[shown], color=BLUE, linewidth=0.5, rasterized=True)
        axes.axhline(0, color=GREY, linewidth=0.6)
        axes.set(title=f"Spikes in the {name}: up for +1, down for −1", yticks=[])
        in_seconds(axes)
    return figure
