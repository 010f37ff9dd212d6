"""The README's picture, from a run of the demo. Run with `python -m benchmarks.picture FILE`."""

import sys

import numpy as np
from matplotlib import rc_context
from matplotlib.figure import Figure
from matplotlib.ticker import MultipleLocator

from temloop import load_scenario, run_scenario
from temloop.report.drawing import BLUE, GREY, ORANGE, STYLE, raster
from temloop.report.summary import percent, with_prefix

STAGES = (
    "Your signal",
    "RC filter\nin ngspice",
    "Integrator and\ncomparator",
    "Timer and\nserial port",
    "Decoder",
)
BOX = {"boxstyle": "rarrow,pad=0.5", "facecolor": "#e8f0fa", "edgecolor": BLUE}


def draw(result, path):
    figure = Figure((11, 3.1))
    figure.subplots_adjust(left=0.04, right=0.97, bottom=0.2, top=0.72, wspace=0.36)
    source, filtered, integrated, fired, decoded = panels = figure.subplots(1, len(STAGES), sharex=True)
    start, end = result.truth.time[0] + np.array([-0.3e-3, 2.7e-3])
    drawn = (source, "input", "black"), (filtered, "ch0.filter", BLUE), (integrated, "ch0.integrator", BLUE)
    for axes, name, colour in (*drawn, (decoded, "input", GREY)):
        trace = result.traces[name][result.traces[name].time < end]
        axes.plot(
            np.append(trace.time, end), np.append(trace.value, trace.value[-1]), color=colour, linewidth=0.8
        )
        axes.yaxis.set_major_formatter("{x:g} V")
    raster(fired, result.spikes[result.spikes.time < end], 1)
    found, (late, larger) = result.events[:1], result.measured
    decoded.plot(found.time, result.input_scale * found.amplitude, "o", color=ORANGE)
    errors = f"{with_prefix(late * result.scenario.machine.time_scale, 's')} and {percent(larger)} rms"
    captions = "a short pulse", "", "", "only the spikes' times", f"its time and size, to\n{errors}"
    for axes, stage, caption in zip(panels, STAGES, captions, strict=True):
        box = BOX | ({"boxstyle": "round,pad=0.7"} if axes is decoded else {})
        axes.text(0.5, 1.27, stage, transform=axes.transAxes, ha="center", va="center", bbox=box)
        axes.set(xlim=(start, end), xlabel=caption)
        axes.xaxis.set_major_locator(MultipleLocator(1e-3))
        axes.xaxis.set_major_formatter(lambda time, _: f"{1e3 * time:g} ms")
    figure.savefig(path, dpi=110)


if __name__ == "__main__":
    with rc_context(STYLE):
        draw(run_scenario(load_scenario("rc-espline"), uniform=False), sys.argv[1])
