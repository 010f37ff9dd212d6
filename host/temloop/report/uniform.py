"""The machine beside an ordinary converter: a table, and a picture of error against data rate."""

import math

from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, LogLocator

from temloop.report.drawing import BLUE, GREY, ORANGE, add_legend, panels_of
from temloop.report.page import Grid, Part, Picture
from temloop.report.result import Comparison, RunResult
from temloop.report.summary import beside_a_converter, with_prefix

METHOD = (
    "Each converter was simulated behind the same filter and noise, and decoded by the same decoder. It "
    "has no flaw but its bits, and needs no calibration. A spike's bits are its sign and the ticks since the "
    "last one, so a slower timer saves some. Neither side is compressed or framed. Both are scored on the "
    "start of a long signal only."
)


def uniform_section(result: RunResult) -> list[Part]:
    if not (found := result.uniform):
        return []
    rows = [
        ("", "a second", "bits each", "data rate"),
        (
            "This machine's spikes",
            f"{found.spike_rate:.4g}",
            f"{found.bits_a_spike:.1f}",
            with_prefix(found.bits_per_second, "bit/s"),
        ),
    ]
    if best := found.cheapest:
        rows.append(
            (
                "The converter's samples",
                f"{best.sample_rate:.4g}",
                str(best.bits),
                with_prefix(best.bits_per_second, "bit/s"),
            )
        )
    return [
        beside_a_converter(result),
        Grid(rows),
        Picture(_figure(result, found), "Error against data rate"),
        METHOD,
    ]


def _figure(result: RunResult, found: Comparison) -> Figure:
    figure, (axes,) = panels_of(1, 1, 3.0)
    scale = 1.0 if result.scenario.signal.bandwidth else result.scenario.machine.time_scale
    counted = sorted(
        (each.bits_per_second, scale * each.error) for each in found.tried if math.isfinite(each.error)
    )
    least = [
        point for point in counted if point[1] <= min(error for rate, error in counted if rate <= point[0])
    ]
    if counted:
        axes.plot(*zip(*counted, strict=True), ".", color=GREY, label="converters tried")
        axes.step(*zip(*least, strict=True), where="post", color=GREY)
    if best := found.cheapest:
        axes.plot(
            best.bits_per_second,
            scale * best.error,
            "o",
            color=ORANGE,
            ms=8,
            label="cheapest that does as well",
        )
    axes.plot(found.bits_per_second, scale * found.error, "*", color=BLUE, ms=13, label="this machine")
    axes.set(xscale="log", yscale="log", title="Error against data rate")
    # Errors that hardly differ must look alike.
    axes.update_datalim([(found.bits_per_second, scale * found.error * factor) for factor in (0.7, 1.4)])
    axes.autoscale_view()
    axes.xaxis.set_major_formatter(EngFormatter("bit/s"))
    axes.tick_params(which="minor", labelbottom=False, labelleft=False)
    for axis in (axes.xaxis, axes.yaxis):
        low, high = axis.get_view_interval()
        axis.set_major_locator(
            LogLocator(
                subs=(1, 1.5, 2, 3, 5, 7) if high < 10 * low else (1, 3) if high < 1000 * low else (1,)
            )
        )
    if result.scenario.signal.bandwidth:
        axes.set(ylabel="error, of the waveform's rms")
        axes.yaxis.set_major_formatter(lambda value, _: f"{100 * value:g} %")
    else:
        axes.set(ylabel="time error, rms")
        axes.yaxis.set_major_formatter(EngFormatter("s"))
    add_legend(axes)
    return figure
