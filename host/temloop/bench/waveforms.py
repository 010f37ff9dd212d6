"""What is played for a signal that is no list of events: a recording, or bandlimited noise."""

import math
from dataclasses import dataclass

import numpy as np

from temloop.model.errors import InputError
from temloop.model.records import Floats, Waveform
from temloop.model.spectra import Spectrum, mean_gain
from temloop.scenario import Scenario
from temloop.scenario.loading import blaming
from temloop.scenario.recording import Cut, cut_recording, thinned

RECORDING_STEPS_PER_T = 200
# A recording's level rises from 0 and falls back too slowly to be an event: over this many responses, and as
# many again for each such share of the usual event, up to a limit.
FADE_IN_REACHES, FADED_SHARE, MOST_SHARES = 8.0, 0.25, 100.0
# In Nyquist intervals: the noise that is drawn, the silence on each side of any waveform, and each fade.
USUAL_INTERVALS, SILENCE, FADE = 448, 48, 32
MOST_INTERVALS = 10_000_000
# Straight lines between samples at this many times the bandwidth are within 0.12 % of a tone at its edge.
GENERATOR_OVERSAMPLING = 64
# The known waveform goes this much past the test's peak; or its slope, if that comes first and sets the rate.
CALIBRATION_MARGIN = 1.1


@dataclass(frozen=True, eq=False)
class Played:
    """A waveform from time 0. The signal proper lies within `span`, and was `cut` from a file, if any.

    lost: the share of its energy that lay above the bandwidth, and was left out.
    """

    waveform: Waveform
    span: tuple[float, float]
    cut: Cut | None = None
    lost: float = 0.0

    def file_time(self, time: Floats) -> Floats:
        assert self.cut
        return self.cut.file_time(time - self.span[0])


def recording_of_events(scenario: Scenario, reach: float) -> Played:
    """Its ends are faded, so that neither is a step."""
    cut = _cut(scenario)
    piece = cut.waveform
    piece = thinned(
        piece, math.ceil(RECORDING_STEPS_PER_T * piece.time[-1] / scenario.machine.time_scale) + 2
    )
    step = float(piece.time[1])
    share = FADED_SHARE * scenario.signal.usual_amplitude or math.inf
    levels = piece.value[[0, -1]]
    lengths = FADE_IN_REACHES * reach * np.clip(np.abs(levels) / share, 1, MOST_SHARES)
    before, after = (
        level * np.sin(np.linspace(0, np.pi / 2, max(math.ceil(length / step), 2))) ** 2
        for level, length in zip(levels, lengths, strict=True)
    )
    value = np.concatenate([before, piece.value, after[::-1]])
    waveform = Waveform(step * np.arange(len(value), dtype=float), value)
    return Played(waveform, (step * len(before), step * (len(value) - len(after) - 1)), cut)


def test_waveform(scenario: Scenario, random: np.random.Generator) -> Played:
    settings, bandwidth = scenario.stimulus, scenario.signal.bandwidth
    if settings.recording:
        cut = _cut(scenario)
        return _between_silences(cut.waveform, bandwidth, cut)
    channels = scenario.machine.channels
    fitting = min(each.trigger.fitting_peak() / mean_gain(each.kernel, bandwidth) for each in channels)
    return _noise(
        bandwidth, settings.duration, settings.amplitude[1] if settings.amplitude else fitting, random
    )


def known_waveform(scenario: Scenario, random: np.random.Generator) -> Played:
    settings, bandwidth = scenario.calibration, scenario.signal.bandwidth
    known = _noise(bandwidth, settings.duration, settings.amplitude[1] if settings.amplitude else 1.0, random)
    # The calibration takes all of it as played, so what the fades have spread past the band goes too.
    own = Waveform(known.waveform.time, Spectrum(known.waveform, bandwidth).at(known.waveform.time))
    if settings.amplitude:
        return Played(own, known.span)
    test = test_waveform(scenario, np.random.default_rng(0)).waveform
    peak = np.abs(test.value).max()
    if scenario.machine.channels[0].trigger.follows_level:
        peak = min(peak, _steepest(test, bandwidth) / _steepest(own, bandwidth))
    return Played(Waveform(own.time, CALIBRATION_MARGIN * peak * own.value), known.span)


def for_generator(
    waveform: Waveform, bandwidth: float, duration: float, rate: float | None = None
) -> Waveform:
    rate = rate or GENERATOR_OVERSAMPLING * bandwidth
    time = np.arange(math.floor(duration * rate) + 1) / rate
    return Waveform(time, Spectrum(waveform, bandwidth).at(time))


def _cut(scenario: Scenario) -> Cut:
    assert scenario.stimulus.recording
    with blaming(f"{scenario.name}: stimulus.recording"):
        return cut_recording(scenario.stimulus.recording)


def _steepest(waveform: Waveform, bandwidth: float) -> float:
    spectrum = Spectrum(waveform, bandwidth)
    return float(np.abs(spectrum.sampled(4 * bandwidth, 2j * np.pi * spectrum.frequencies).value).max())


def _noise(bandwidth: float, duration: float | None, peak: float, random: np.random.Generator) -> Played:
    count = 2 * FADE + (math.ceil(2 * bandwidth * duration) if duration else USUAL_INTERVALS)
    if count > MOST_INTERVALS:
        raise InputError(f"a duration may hold {MOST_INTERVALS:,} Nyquist intervals, not {count:,}")
    # Sampled a little below the Nyquist rate, so that nothing lies at the band's very edge.
    time = np.arange(count) / (2 * bandwidth * (1 - 2 / FADE))
    fade = np.sin(np.pi / 2 * np.minimum(np.minimum(np.arange(count), np.arange(count)[::-1]) / FADE, 1)) ** 2
    drawn = Spectrum(Waveform(time, random.standard_normal(count)), bandwidth)
    dense = np.linspace(0, time[-1], 4 * count)
    played = _between_silences(
        Waveform(dense, drawn.at(dense) * np.interp(dense, time, fade)), bandwidth, None
    )
    gain = peak / np.abs(played.waveform.value).max()
    return Played(
        Waveform(played.waveform.time, gain * played.waveform.value),
        (played.span[0] + time[FADE], played.span[1] - time[FADE]),
    )


def _between_silences(piece: Waveform, bandwidth: float, cut: Cut | None) -> Played:
    """With nothing above the bandwidth. What rings on into the silences is faded, which adds next to none."""
    spectrum, lead, length = Spectrum(piece, bandwidth), SILENCE / (2 * bandwidth), float(piece.time[-1])
    whole = spectrum.sampled(4 * bandwidth)
    outside = np.maximum(-whole.time, whole.time - length) / lead
    kept = outside < 1
    value = whole.value[kept] * np.cos(np.pi / 2 * outside[kept].clip(0)) ** 4
    first = float(whole.time[kept][0])
    return Played(Waveform(whole.time[kept] - first, value), (-first, length - first), cut, spectrum.lost)
