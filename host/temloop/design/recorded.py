"""Write a scenario that plays a recording, or a bandlimited signal, with what was found in comments."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import tomlkit

from temloop.decoder import decode_events
from temloop.decoder.varied.block import SHAPE_FREEDOM
from temloop.design.candidate import PAIR_OF_RATES
from temloop.design.choice import USUAL_TICKS_PER_T
from temloop.design.requirements import Requirements, trigger_title
from temloop.design.rules import RULES
from temloop.design.rules.base import Load, Outline, rounded
from temloop.design.survey import MOST_VARIATION, T_IN_RISES, Survey, survey
from temloop.design.text import as_toml, board_table, machine_tables, usual_surroundings
from temloop.files.text import FilePath
from temloop.files.waveforms import read_waveform
from temloop.link.budget import baud_needed
from temloop.model.checks import require_positive
from temloop.model.encoder import encode
from temloop.model.errors import InputError
from temloop.model.kernels import ESpline
from temloop.model.machine import Channel, Machine
from temloop.model.records import Events, Waveform
from temloop.model.score import score
from temloop.model.signal import Pulse, Signal, SignalKind
from temloop.model.spectra import Spectrum, evenly_sampled, occupied_bandwidth
from temloop.model.triggers import IntegrateAndFire, Trigger
from temloop.scenario.loading import VERSION, blaming
from temloop.scenario.mcu import McuSettings

PLAYED_PEAK = 2.0
# The known sizes reach this factor past those that were found.
SIZE_MARGIN, KNOWN_EVENTS = 1.5, 32
# The trigger is set as for events of these shares of the usual one, until each takes at most so many spikes.
COARSER, MOST_SPIKES_AN_EVENT = (0.4, 0.55, 0.75, 1.0), 80
# A coarser one may miscount this share of the events more.
MISCOUNTED = 0.04
# A waveform's band must leave out no more than this share of its energy, and be this many ticks a cycle.
LEFT_OUT, TICKS_A_CYCLE = 1e-5, 2000.0
# In seconds. The emulator's work grows with the time that it plays.
LONGEST_PLAYED = 86_400.0
# Gaussian noise that fills a band has its peak at about this many deviations.
NOISE_CREST = 3.3
MODEL_ENGINE = 'engine = "model"  # quick; `--engine spice` plays it into the circuit'


@dataclass(frozen=True, kw_only=True)
class Hardware:
    encoder: str = IntegrateAndFire.name
    biased: bool = False
    board: McuSettings = field(default_factory=McuSettings)


def design_for_waveform(
    bandwidth: float,
    peak: float = 1.0,
    *,
    encoder: str = IntegrateAndFire.name,
    board: McuSettings | None = None,
) -> str:
    """A scenario's text for any waveform with this peak and nothing above this many hertz."""
    require_positive(bandwidth=bandwidth, peak=peak)
    slope = 2 * math.pi * bandwidth / math.sqrt(3) * peak / NOISE_CREST
    outline = Outline(bandwidth, peak, math.sqrt(2 / math.pi) * slope, NOISE_CREST * slope)
    head = [f"version = {VERSION}", f'title = "A design for waveforms up to {bandwidth:g} Hz"']
    stimulus = ["[stimulus]  # noise that fills the band", f"amplitude = [{peak:.12g}, {peak:.12g}]"]
    return _waveform_text(
        [], head, outline, stimulus, Hardware(encoder=encoder, board=board or McuSettings())
    )


def design_from_file(
    file: FilePath,
    kind: SignalKind,
    *,
    encoder: str = IntegrateAndFire.name,
    biased: bool = False,
    board: McuSettings | None = None,
    bandwidth: float | None = None,
    truth: FilePath | None = None,
    column: str | None = None,
    rate: float | None = None,
    time_unit: str | None = None,
    run: int | None = None,
    tell: Callable[[str], object] = lambda line: None,
) -> str:
    """A scenario's text that plays this waveform file. The last five options are those of `read_waveform`.

    bandwidth: of a bandlimited signal, in place of the one found. truth: a table of its events, to score by.
    """
    options = {"column": column, "rate": rate, "time_unit": time_unit, "run": run}
    recording = Waveform(
        *evenly_sampled(
            read_waveform(file, column=column, rate=rate, time_unit=time_unit, run=run, tell=tell)
        )
    )
    keys = {"file": str(Path(file).resolve())} | {
        key: value for key, value in options.items() if value is not None
    }
    head = [f"version = {VERSION}", _line("title", f"{Path(file).name} as {kind}"), MODEL_ENGINE]
    hardware = Hardware(encoder=encoder, biased=biased, board=board or McuSettings())
    with blaming(str(file)):
        if kind == "bandlimited":
            return _from_waveform(recording, head, keys, hardware, bandwidth)
        return _from_events(recording, kind, head, keys, hardware, truth)


def _line(key: str, value: object) -> str:
    return f"{key} = {tomlkit.item(value).as_string()}"


def _recording_table(keys: Mapping[str, object], baseline: float, stretch: float, peak: float) -> list[str]:
    why = "slower, for the timer" if stretch > 1 else "as long, to last under a day"
    slowed = [f"stretch = {stretch:g}  # played this many times {why}"] * (stretch != 1)
    lines = [_line(key, value) for key, value in keys.items()]
    return [
        "[stimulus.recording]",
        *lines,
        f"baseline = {baseline:.9g}",
        *slowed,
        f"peak = {peak:g}  # volts",
    ]


def _stretch(recording: Waveform, period: float, least: float) -> float:
    """The power of ten nearest 1 that makes the period at least this long, and the recording short enough."""
    short_enough = math.floor(math.log10(LONGEST_PLAYED / np.ptp(recording.time)))
    return 10.0 ** max(math.ceil(math.log10(least / period)), min(short_enough, 0))


def _from_waveform(
    recording: Waveform, head: list[str], keys: Mapping[str, object], hardware: Hardware, stated: float | None
) -> str:
    time, baseline = recording.time - recording.time[0], float(recording.value.mean())
    # A little is kept clear below half the sample rate, where samples don't fix a waveform.
    found = rounded(min(occupied_bandwidth(recording, LEFT_OUT), 0.495 / time[1]))
    require_positive(bandwidth=found if stated is None else stated)
    stretch = _stretch(recording, 1 / (stated or found), TICKS_A_CYCLE * hardware.board.tick)
    bandwidth, value = (stated or found) / stretch, recording.value - baseline
    spectrum = Spectrum(Waveform(time * stretch, value / np.abs(value).max()), bandwidth)
    dense, slope = (
        spectrum.sampled(8 * bandwidth, gains) for gains in (1.0, 2j * np.pi * spectrum.frequencies)
    )
    slopes = np.abs(slope.value[(slope.time >= 0) & (slope.time <= time[-1] * stretch)])
    outline = Outline(bandwidth, float(np.abs(dense.value).max()), float(slopes.mean()), float(slopes.max()))
    comments = [
        f"Found in {len(time):,} samples at {1 / time[1]:.6g} a second:",
        f"  a baseline of {baseline:.6g}, and a peak of {np.abs(value).max():.6g} about it",
        f"  a bandwidth of {found:g} Hz",
        f"The bandwidth below leaves out {10 * math.log10(spectrum.lost + 1e-30):.0f} dB of the energy",
    ]
    return _waveform_text(comments, head, outline, _recording_table(keys, baseline, stretch, 1.0), hardware)


def _waveform_text(
    comments: list[str], head: list[str], outline: Outline, stimulus: list[str], hardware: Hardware
) -> str:
    trigger, load = RULES[trigger_title(hardware.encoder, hardware.biased)].for_waveform(outline)
    if load.peak_rate * hardware.board.tick > 1:
        raise InputError(
            f"spikes would come {load.peak_rate:.3g} times a second, faster than the timer ticks"
        )
    comments += [
        f"Spike rate: {load.idle_rate:.4g} /s on average, {load.peak_rate:.4g} /s at the peak; "
        f"the Nyquist rate is {2 * outline.bandwidth:g} /s"
    ]
    signal = ["[signal]", 'kind = "bandlimited"', f"bandwidth = {outline.bandwidth:.12g}"]
    # Loud passages outlast the mcu's queue.
    board = board_table(hardware.board, baud_needed(math.sqrt(load.idle_rate * load.peak_rate)))
    tables = [head, *machine_tables(trigger, []), signal, stimulus, usual_surroundings(outline.peak), board]
    return as_toml([[f"# {line}" for line in comments], *tables])


def _from_events(
    recording: Waveform,
    kind: SignalKind,
    head: list[str],
    keys: Mapping[str, object],
    hardware: Hardware,
    truth: FilePath | None,
) -> str:
    found, baseline = survey(recording.value, kind), float(np.median(recording.value))
    interval = float(np.ptp(recording.time)) / (len(recording) - 1)
    stretch = _stretch(
        recording, T_IN_RISES[kind] * found.rise * interval, USUAL_TICKS_PER_T * hardware.board.tick
    )
    step, gain = interval * stretch, PLAYED_PEAK / float(np.abs(recording.value - baseline).max())
    time_scale = rounded(T_IN_RISES[kind] * found.rise * step, 2)
    rates = tuple(rounded(rate / time_scale) for rate in PAIR_OF_RATES)
    kernel = ESpline(2 * time_scale, decay_rates=rates, derivative=True)
    unit = gain * (step if kind == "diracs" else 1.0)
    signal, sizes = _as_played(found.signal, step, unit), np.abs(found.events.sizes) * unit
    signal = replace(signal, known_pulse=signal.pulse and Pulse("cos2", kernel.support))
    least = rounded(max(float(sizes.min()) / SIZE_MARGIN, signal.least_amplitude))
    most = rounded(float(sizes.max()) * SIZE_MARGIN)
    wanted = Requirements(
        least_amplitude=signal.usual_amplitude,
        most_amplitude=most,
        least_spacing=1.0,
        signal=Signal(kind, pulse=signal.pulse),
        **vars(hardware),
    )
    learned_from = Waveform(
        step * np.arange(found.length, dtype=float), gain * (recording.value[: found.length] - baseline)
    )
    trigger, load = _thrifty_trigger(
        wanted, kernel, signal, learned_from, Events(step * found.events.places, sizes)
    )
    if not signal.pulse:
        signal = _as_the_filter_sees(signal, Machine((Channel(kernel, trigger),)), learned_from)
    stimulus = [_line("truth", str(Path(truth).resolve()))] if truth else []
    stimulus += [f"edge = {found.rise * step:.3g}  # of the known events"] * (kind == "diracs")
    scored = [["[stimulus]", *stimulus]] * bool(stimulus)
    tables = [
        [f"# {line}" for line in _findings(found, baseline, len(recording), interval)],
        head,
        *machine_tables(trigger, [kernel]),
        *_signal_tables(signal),
        *scored,
        _recording_table(keys, baseline, stretch, PLAYED_PEAK),
        ["[calibration]", f"count = {KNOWN_EVENTS}", f"amplitude = [{least:g}, {most:g}]"],
        usual_surroundings(PLAYED_PEAK),
        board_table(hardware.board, baud_needed(load.peak_rate / 2)),
    ]
    return as_toml(tables)


def _thrifty_trigger(
    wanted: Requirements, kernel: ESpline, signal: Signal, played: Waveform, events: Events
) -> tuple[Trigger, Load]:
    """One that suits the usual event. If the background then fires too many spikes, a coarser one is tried.

    It must find the recording's `events` about as well.
    """
    chosen, allowed = list[tuple[Trigger, Load]](), math.inf
    for share in COARSER:
        least = share * signal.usual_amplitude
        trigger, load = RULES[wanted.trigger].for_recording(replace(wanted, least_amplitude=least), kernel)
        if trigger.silent_range is None:  # it fires with no signal too
            return trigger, load
        spikes = encode(machine := Machine((Channel(kernel, trigger),)), signal, played)
        is_thrifty = len(spikes) < MOST_SPIKES_AN_EVENT * len(events)
        if is_thrifty and not chosen:
            return trigger, load
        found = score(decode_events(spikes, machine, signal), events, within=kernel.support)
        if found.missed + found.invented > allowed:
            break
        allowed = min(allowed, found.missed + found.invented + MISCOUNTED * len(events))
        chosen.append((trigger, load))
        if is_thrifty:
            break
    return chosen[-1]


def _as_the_filter_sees(signal: Signal, machine: Machine, played: Waveform) -> Signal:
    """Diracs and steps have a length, which a kernel's corners show more than smoothed samples do."""
    found = decode_events(encode(machine, signal, played), machine, signal)
    misfits = math.sqrt(SHAPE_FREEDOM) * found.amplitude_std / np.abs(found.amplitude)
    variation = np.median(misfits) if "misfit" in found.status else 0.0
    return replace(signal, variation=float(np.clip(variation, signal.variation, MOST_VARIATION)))


def _as_played(signal: Signal, step: float, unit: float) -> Signal:
    """From samples and the file's unit to seconds and volts."""
    pulses = [
        replace(each, width=rounded(each.width * step, 6), origin=rounded((each.origin or 0.0) * step, 6))
        for each in signal.pulses
    ]
    return replace(
        signal,
        pulse=pulses[0] if pulses else None,
        other_pulses=tuple(pulses[1:]),
        least_spacing=signal.least_spacing * step,
        least_amplitude=signal.least_amplitude * unit,
        usual_amplitude=signal.usual_amplitude * unit,
        background=signal.background * unit,
    )


def _signal_tables(signal: Signal) -> list[list[str]]:
    tables = [
        [
            "[signal]",
            f'kind = "{signal.kind}"',
            f'signs = "{signal.signs}"',
            f"variation = {signal.variation:.2g}  # how much a typical event differs from its shape",
            f"usual_amplitude = {signal.usual_amplitude:.3g}  # these sizes and times are as played",
            f"background = {signal.background:.2g}  # the deviation that it gives an amplitude",
            f"least_amplitude = {signal.least_amplitude:.3g}  # smaller events are background",
            f"least_spacing = {signal.least_spacing:.3g}  # closer ones are parts of one",
        ]
    ]
    if signal.known_pulse:
        tables[0].append(
            f'known_pulse = {{ shape = "cos2", width = {signal.known_pulse.width:g} }}  # to calibrate on'
        )
    for number, pulse in enumerate(signal.pulses):
        rows = (pulse.samples[first : first + 12] for first in range(0, len(pulse.samples), 12))
        tables.append(
            [
                "[[signal.other_pulses]]" if number else "[signal.pulse]",
                'shape = "sampled"',
                f"width = {pulse.width:g}",
                f"origin = {pulse.origin:g}  # an event's time is its peak's",
                "samples = [",
                *(f"  {', '.join(f'{each:g}' for each in row)}," for row in rows),
                "]",
            ]
        )
    return tables


def _findings(found: Survey, baseline: float, count: int, interval: float) -> list[str]:
    """In the file's own time and unit."""
    events, signal = found.events, found.signal
    sizes = events.sizes * (interval if signal.kind == "diracs" else 1.0)
    first = f"the first {found.length:,} of " * (found.length < count)
    return [
        f"Found in {first}{count:,} samples at {1 / interval:.6g} a second, on a baseline of {baseline:.6g}:",
        f"  {len(sizes)} events of sizes {sizes.min():.4g} to {sizes.max():.4g}, "
        f"which rise in {found.rise * interval:.2g} s: the filter's time scale follows that",
        *(
            f"  {np.sum(events.shapes == number)} of a shape {pulse.width * interval:.2g} s long"
            for number, pulse in enumerate(signal.pulses)
        ),
        *[f"  {np.sum(events.shapes < 0)} that are odd or faint"] * bool((events.shapes < 0).any()),
        "The filter passes no DC, and the trigger suits the usual event.",
    ]
