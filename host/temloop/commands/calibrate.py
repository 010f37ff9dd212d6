"""Calibrate from files, and say what was found."""

import io
from collections.abc import Callable
from pathlib import Path

import numpy as np

from temloop.calibration import Calibration, calibrate
from temloop.calibration.limits import MOST_EVENTS
from temloop.files.atomic import write_atomically
from temloop.files.calibration import write_calibration
from temloop.files.choices import Ambiguous
from temloop.files.instruments.any_format import binary_kind
from temloop.files.outputs import check_not_inputs
from temloop.files.tables import has_column, read_events
from temloop.files.text import FilePath, iter_bytes
from temloop.files.waveforms import read_waveform
from temloop.link.sources import ANY_SOURCE, SpikeSource, read_spikes
from temloop.model.errors import InputError
from temloop.model.records import Waveform
from temloop.model.score import decibels
from temloop.model.signal import Signal, response
from temloop.model.spectra import frequency_response
from temloop.report.findings import while_calibrating
from temloop.scenario import load_scenario

PLOT_FORMATS = ("png", "svg", "pdf")


def calibrate_file(
    spikes: FilePath,
    known: FilePath,
    output: FilePath,
    *,
    scenario: FilePath | None = None,
    impulse: FilePath | None = None,
    column: str | None = None,
    clock_offset: float | None = None,
    plot: FilePath | None = None,
    encoder: str | None = None,
    gain_std: float | None = None,
    bandwidth: float | None = None,
    source: SpikeSource = ANY_SOURCE,
    warn: Callable[[str], None] = lambda _: None,
    tell: Callable[[str], object] = lambda line: None,
) -> Calibration:
    """Calibrate from a spike table or a recording, and the known events or waveform, into `output`.

    With no `gain_std`, the doubt of the gain is the scenario's, or none. `bandwidth` is a known waveform's.
    `tell` gets a line on how each waveform file was understood.
    """
    plot_format = Path(plot).suffix[1:].lower() if plot else None
    if plot and plot_format not in PLOT_FORMATS:
        raise InputError(f"{plot}: a plot's name must end in .png, .svg or .pdf")
    check_not_inputs([output, plot], [spikes, known, scenario, impulse])
    design = load_scenario(scenario) if scenario else None
    signal = design.signal if design else None
    if bandwidth is not None:
        if design:
            raise InputError(f"{scenario}: states the signal, so --bandwidth doesn't go with it")
        signal = Signal("bandlimited", bandwidth=bandwidth)
    heard = read_spikes(
        spikes, channels=len(design.machine.channels) if design else None, warn=warn, source=source
    )
    is_waveform = not has_column(known, "amplitude") and (
        has_column(known, "value") or bool(signal and signal.bandwidth) or _is_no_event_table(known)
    )
    if bandwidth and not is_waveform:
        raise InputError(f"{known}: is a table of events, and --bandwidth goes with a known waveform")
    if is_waveform and impulse:
        raise InputError(f"{impulse}: an impulse response goes with known events, and {known} is a waveform")
    if is_waveform and design and not design.signal.bandwidth:
        raise InputError(
            f"{known}: is a waveform, but the signal is {design.signal.kind}: give the table of its events"
        )
    events = _read_signal(known, column, tell) if is_waveform else read_events(known)
    measured = _read_signal(impulse, column, tell) if impulse else None
    if gain_std is None and design:
        from temloop.bench.disturbance import stated_gain_std

        gain_std = stated_gain_std(design)
    try:
        calibration = calibrate(
            heard,
            events,
            nominal=design.nominal if design else None,
            signal=signal,
            impulse=measured,
            clock_offset=clock_offset,
            encoder=encoder,
            gain_std=gain_std or 0.0,
        )
    except InputError as error:
        raise InputError(f"{spikes} with {known}: {error}") from error
    write_calibration(output, calibration)
    for sentence in calibration.quality.warnings:
        warn(sentence)
    if plot:
        from temloop.report.calibration import calibration_figure

        picture = io.BytesIO()
        calibration_figure(calibration, heard, events).savefig(picture, format=plot_format, dpi=110)
        write_atomically(Path(plot), picture.getvalue())
    return calibration


def _is_no_event_table(path: FilePath) -> bool:
    first = next(iter_bytes(path), b"")
    return bool(binary_kind(path, first)) or first.count(b"\n") > 2 * MOST_EVENTS


def _read_signal(path: FilePath, column: str | None, tell: Callable[[str], object]) -> Waveform:
    try:
        return read_waveform(path, column=column, tell=tell)
    except Ambiguous as error:
        if error.option == "column":
            raise
        raise InputError(f"{error} (of `temloop convert`, whose output calibrate reads)") from error


def describe(calibration: Calibration) -> str:
    machine, quality, validity = calibration.machine, calibration.quality, calibration.machine.validity
    time_rms, scale = quality.held_out_time_rms, machine.time_scale
    bandwidth = calibration.signal.bandwidth if calibration.signal else 0.0
    of_waveform = [
        f"fitted to {quality.spikes} spikes from a known waveform, up to {bandwidth:g} Hz",
        f"held-out signal-to-error ratio: {decibels(quality.held_out_amplitude_rms):.1f} dB",
    ]
    of_events = [
        f"fitted to {quality.spikes} spikes from {quality.events} known events; T = {scale:.4g} s",
        f"held-out error, rms: time {time_rms:.3g} s ({time_rms / scale:.1e} T), "
        f"amplitude {quality.held_out_amplitude_rms * 100:.2g} %",
        f"calibrated sizes: {validity.least_amplitude:.4g} to {validity.most_amplitude:.4g}",
    ]
    lines = [
        *(of_waveform if bandwidth else of_events),
        f"clock: error {machine.clock_error * 1e6:+.2f} ppm (deviation {validity.clock_std * 1e6:.2g}), "
        f"offset {quality.clock_offset:.7g} s",
        f"doubt of the gain: {validity.gain_std * 100:.2g} %, which the error bars include"
        if validity.gain_std
        else "doubt of the gain: none, so the error bars hold at this temperature only (see --gain-std)",
    ]
    for index, channel in enumerate(machine.channels):
        if bandwidth:
            low, high = np.abs(frequency_response(channel.kernel, np.array([0.05, 1]) * bandwidth))
            kernel = f"gain {low:.5g} near 0 Hz, and {high:.5g} at the band's edge"
        else:
            kernel = (
                f"99 % of the response lies within {response(channel.kernel).time_of_fraction(0.99):.3g} s"
            )
        lines += [
            f"channel {index}, {channel.trigger.title}: {kernel}",
            "  " + ", ".join(map(" ".join, channel.description().items())),
        ]
    if machine.input_level:
        lines.append(f"calibrated round an input level of {machine.input_level:.6g}")
    lines += [f"set apart: {sentence}" for sentence in while_calibrating(quality.conditions)]
    return "\n".join(lines) + "\n"
