"""The figures of a bandlimited signal."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from temloop.calibration import Calibration
from temloop.model.records import DecodedWaveform, Waveform
from temloop.model.score import INTERVAL_95
from temloop.model.spectra import frequency_response
from temloop.report.drawing import (
    BLUE,
    CHANNEL_COLOURS,
    GREY,
    ORANGE,
    WIDTH,
    add_legend,
    in_hertz,
    in_seconds,
    outline,
    panels_of,
)
from temloop.report.result import WaveformResult

SPECTRUM_POINTS = 256


def result_figure(result: WaveformResult) -> Figure:
    from scipy.signal import welch

    figure, scored, bandwidth = (
        Figure((WIDTH, 4.2), layout="constrained"),
        result.scored,
        result.scenario.signal.bandwidth,
    )
    panels = figure.subplot_mosaic([["waveform", "waveform"], ["error", "spectra"]])
    panels["waveform"].plot(*outline(result.truth), color=GREY, linewidth=2.2, label="played")
    panels["waveform"].plot(*outline(scored), color=BLUE, linewidth=0.7, label="decoded")
    panels["waveform"].set(title="Waveform")
    shade(panels["error"], DecodedWaveform(scored.time, 0 * scored.value, scored.value_std))
    panels["error"].plot(*outline(Waveform(scored.time, result.error)), color=BLUE, linewidth=0.5)
    panels["error"].set(title="Error, with the decoder's own 95 % interval")
    for name, values, colour in (
        ("signal", result.truth.value, GREY),
        ("error", result.error, BLUE),
    ):
        frequencies, density = welch(
            values, 1 / np.diff(scored.time[:2])[0], nperseg=min(SPECTRUM_POINTS, len(values))
        )
        inside = (frequencies > 0) & (frequencies <= bandwidth)
        panels["spectra"].plot(
            frequencies[inside], 10 * np.log10(density[inside] + 1e-300), color=colour, label=name
        )
    panels["spectra"].set(title="Spectra", ylabel="dB / Hz")
    in_hertz(panels["spectra"])
    for name in ("waveform", "error"):
        in_seconds(panels[name])
    for name in ("waveform", "spectra"):
        add_legend(panels[name])
    return figure


def shade(axes: Axes, found: DecodedWaveform) -> None:
    """The 95 % interval."""
    time, width = outline(Waveform(found.time, INTERVAL_95 * found.value_std))
    middle = np.interp(time, found.time, found.value)
    axes.fill_between(time, middle - width, middle + width, color=ORANGE, alpha=0.3, linewidth=0)


def response_figure(calibration: Calibration) -> Figure:
    """Each channel's gain and phase, as calibrated and as designed."""
    assert calibration.signal
    figure, (gain, phase) = panels_of(1, 2, 2.8)
    frequencies = np.linspace(0.01, 1, 200) * calibration.signal.bandwidth
    for machine, name, style in (
        (calibration.nominal, "nominal", "--"),
        (calibration.machine, "calibrated", "-"),
    ):
        for index, (channel, colour) in enumerate(
            zip(machine.channels if machine else (), CHANNEL_COLOURS, strict=False)
        ):
            found = frequency_response(channel.kernel, frequencies)
            label = f"channel {index}, {name}"
            gain.plot(frequencies, 20 * np.log10(np.abs(found)), style, color=colour, label=label)
            phase.plot(frequencies, np.degrees(np.unwrap(np.angle(found))), style, color=colour)
    gain.set(title="Gain", ylabel="dB")
    phase.set(title="Phase", ylabel="degrees")
    in_hertz(gain)
    gain.legend()
    return figure
