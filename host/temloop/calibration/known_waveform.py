"""A known bandlimited waveform as a known input.

What came before and after its samples is unknown. So both ends are faded, which keeps a cut from ringing
through the rest, and only the rows between the fades are used.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from temloop.calibration.alignment import Alignment, Comb, locate, mean_output
from temloop.calibration.channel_fit import ChannelFit
from temloop.calibration.diagnosis import Unfit
from temloop.calibration.known import HeldOut, KnownInput
from temloop.calibration.regression import Problem
from temloop.calibration.screening import check_explained, surely_whole, with_loud_hum, without_missed_spikes
from temloop.calibration.series_basis import SeriesBasis
from temloop.calibration.surroundings import OFFSET_DRIFT
from temloop.calibration.validation import folds, most_evident
from temloop.decoder import decode_waveform
from temloop.decoder.waveform.block import MARGIN
from temloop.decoder.waveform.stream import VAGUE
from temloop.equations.rows import Rows
from temloop.model.errors import InputError
from temloop.model.kernels import InBand, Kernel, Unfiltered
from temloop.model.machine import RANGE_MARGIN, Machine, Validity
from temloop.model.records import Floats, Mask, Spikes, Waveform
from temloop.model.score import rms
from temloop.model.signal import Signal
from temloop.model.spectra import Spectrum, evenly_sampled, frequency_response, occupied_bandwidth

SeriesFit = ChannelFit[SeriesBasis]

# In Nyquist intervals: the waveform's length, the part that aligns it, and a delay that is the filter's.
LEAST_INTERVALS, MOST_INTERVALS, ALIGNING_INTERVALS, MOST_DELAY = 128, 20_000, 512, 8
# Likewise: a piece, and the longest fade, which is at most this share of the whole.
PIECE, FADE, FADE_SHARE = 4, 32, 0.1
TERM_COUNTS, FIRST_TERMS, PILOT_TERMS = (2, 3, 4, 6, 8, 12, 16, 24, 32), 8, 24
# Of so many parts of the band, one with under this share of the loudest one's power is empty.
BAND_PARTS, EMPTY = 8, 1e-4
# A measured waveform has a floor of noise, with up to this share of its energy, over so many times its band.
FLOOR_SHARE, FLOOR_IN_BANDS = 0.01, 2.0
# The spikes are too sparse if they come slower than the Nyquist rate for this share of the time.
MOST_SPARSE = 0.2
# An offset that moves by this share of the peak is an error of about a hundredth of the signal.
MUCH_DRIFT = 0.01
# Halves of a noise share most of their power's spectrum, and those of a sweep under this.
LEAST_SHARED = 0.3
SWEEP = (
    "the known waveform is a sweep, so a clock's error or a drift passes for the filter's phase, and the "
    "error bars may not hold: play noise that fills the band, as `temloop stimulus` does"
)
COUPLED = (
    "the gain falls towards 0 Hz, as behind a coupling capacitor, and too steeply to be followed: couple the "
    "input directly, or state that filter in a scenario's [[machine.channels]]"
)


class KnownWaveform(KnownInput[SeriesBasis]):
    not_theirs = "the known waveform doesn't belong to these spikes"
    onset_error = "the circuit's own delay, which --clock-offset avoids"
    pieces_name = "stretches of the known waveform"

    def __init__(self, waveform: Waveform, nominal: Machine | None, signal: Signal | None) -> None:
        bandwidth, told = (signal.bandwidth, []) if signal and signal.bandwidth else _own_bandwidth(waveform)
        (time, value), interval = evenly_sampled(waveform), 1 / (2 * bandwidth)
        length = float(np.ptp(time))
        if not LEAST_INTERVALS <= length / interval <= MOST_INTERVALS:
            raise InputError(
                f"a known waveform must last {LEAST_INTERVALS} to {MOST_INTERVALS:,} Nyquist intervals, not "
                f"{length / interval:.0f}: at {bandwidth:g} Hz, from {LEAST_INTERVALS * interval:.3g} to "
                f"{MOST_INTERVALS * interval:.3g} s"
            )
        if not np.ptp(value):
            raise InputError("the known waveform is flat")
        self._signal = signal if signal and signal.bandwidth else Signal("bandlimited", bandwidth=bandwidth)
        self.signal, self.spacing, self._interval, self._nominal = (
            self._signal,
            2 * interval,
            interval,
            nominal,
        )
        self.input_level = float(value.mean()) * bool(abs(value.mean()) > value.std())
        # The first rows also wait for the filter to forget the fade.
        fade = min(FADE * interval, FADE_SHARE * length)
        self.times = time[0] + np.arange(1.5 * fade, length - fade - PIECE * interval, PIECE * interval)
        window = np.cumsum(np.kaiser(math.ceil(fade / length * len(time)), 9))
        faded = value - self.input_level
        faded[: len(window)] *= window / window[-1]
        faded[-len(window) :] *= window[::-1] / window[-1]
        self._spectrum = Spectrum(Waveform(time - self.times[0], faded), 2 * bandwidth)
        self._length = len(self.times) * PIECE * interval
        pieces = self._spectrum.at(np.arange(len(self.times) * PIECE * 4) * interval / 4).reshape(
            -1, PIECE * 4
        )
        self.sizes, self._rms = pieces[np.arange(len(pieces)), np.abs(pieces).argmax(axis=1)], rms(pieces)
        self.warnings = told + self._check_band(bandwidth)
        self.monotony = SWEEP * _is_sweep(pieces.ravel())

    def align(self, rows: Rows, stated_offset: float | None) -> Alignment:
        spectrum, step, origin = self._spectrum, self._interval / 4, float(self.times[0])
        gains = frequency_response(self._nominal_kernel(0), spectrum.frequencies)
        if rows["spans"][0] and not rows["integrates"][0]:
            gains = gains * 2j * np.pi * spectrum.frequencies
        lead = self._loud_from()
        since = np.arange(0, min(ALIGNING_INTERVALS * self._interval, self._length - lead), step)
        template = spectrum.at(lead + since, gains)
        comb = Comb(since, template - template.mean(), step, self._length)
        expected, delay = origin + lead + (stated_offset or 0.0), MOST_DELAY * self._interval
        found, error = locate(
            rows, comb, (expected - delay, expected + delay), surely=stated_offset is not None
        )
        first = found - lead * (1 + error)
        return Alignment(
            first, error, stated_offset is not None or abs(first - origin * (1 + error)) <= delay
        )

    def coarse_fit(self, rows: Rows, alignment: Alignment) -> tuple[Floats, Floats]:
        start, step = self._loud_from(), self._interval
        edges = np.arange(start, min(start + ALIGNING_INTERVALS * step, self._length), step / 2)
        seen = mean_output(rows, alignment.first + edges * (1 + alignment.clock_error))
        delayed = self._spectrum.at(
            np.add.outer(step * np.arange(-MOST_DELAY, MOST_DELAY), edges[1:] - step / 4)
        ).T
        seen -= np.median(seen)
        return seen, delayed @ np.linalg.lstsq(delayed, seen)[0]

    def first_fit(self, problem: Problem, alignment: Alignment, channel: int) -> SeriesFit:
        problem, end = problem.since(alignment.first), self._length * (1 + alignment.clock_error)
        problem = problem.keeping((problem.rows["start"] > 0) & (problem.rows["end"] < end))
        if len(problem.rows) < 2 * TERM_COUNTS[-1]:
            raise Unfit(f"{len(problem.rows)} spikes of a channel came while it played")
        basis = SeriesBasis(
            self._spectrum,
            frequency_response(self._nominal_kernel(channel), self._spectrum.frequencies),
            self._signal.bandwidth,
            FIRST_TERMS,
            self.times - self.times[0],
            float(np.median(np.diff(problem.rows["end"]))),
        )
        whole = problem.keeping(surely_whole(problem, self._interval))
        reach = self._loud_from() + 2 * ALIGNING_INTERVALS * self._interval
        fit = ChannelFit.first(
            whole.keeping(whole.rows["end"] < reach), basis, alignment.clock_error
        ).settled()
        while reach < end:  # on ever more rows, as the clock's error firms up
            reach *= 4
            fit = replace(fit, problem=whole).keeping(whole.rows["end"] < reach).settled()
        fit = without_missed_spikes(_with_terms(fit, PILOT_TERMS).robustly(3), problem)
        fit = with_loud_hum(fit, self._signal.bandwidth)
        check_explained(fit)
        return fit

    def finished(self, fit: SeriesFit, alignment: Alignment) -> SeriesFit:
        for _ in range(2):
            fit = fit.in_surroundings(self._signal.bandwidth).with_noise(smooth=False).settled()
        fit = most_evident([_with_terms(fit, count).improved(2, adapt=True) for count in TERM_COUNTS])
        return fit.with_noise(smooth=False).in_surroundings(self._signal.bandwidth).settled()

    def with_noise(self, fit: SeriesFit, residual: Floats) -> SeriesFit:
        return fit.with_noise(residual, smooth=False)

    def onset(self, fit: SeriesFit) -> float:
        """The delay that the band shares. The filter's own can't be told from the clock's offset."""
        band = np.linspace(0.05, 0.95, 32) * self._signal.bandwidth
        found = frequency_response(self.kernel(fit, 0, fit.guess.coefficients, 0.0), band)
        phase = np.unwrap(np.angle(found / frequency_response(self._nominal_kernel(0), band)))
        return float(-np.polyfit(band, phase, 1)[0] / (2 * np.pi))

    def kernel(self, fit: SeriesFit, channel: int, coefficients: Floats, delay: float) -> InBand:
        nominal = self._nominal_kernel(channel)
        return InBand(nominal, self._signal.bandwidth, delay, tuple(coefficients))  # type: ignore[arg-type]

    def peak(self, fit: SeriesFit) -> float:
        rows = fit.problem.explained(fit.guess)[0]
        return float(np.abs(rows["target"] / rows["exposure"]).max())

    def passes_dc(self, fit: SeriesFit) -> bool:
        """A derivative's gain at a tenth of a frequency is a tenth."""
        low, high = self._gains_at(fit, 0.05, 0.5)
        return bool(low >= 0.2 * high)

    def lack_of_spikes(self, rows: Rows) -> str:
        lasted = rows["end"] - rows["start"] if rows["spans"][0] else np.diff(rows["end"])
        # In pairs, as one half of a cycle may be far longer than the other.
        pairs = lasted[1:] + lasted[:-1]
        sparse = pairs[pairs > 2 * self._interval].sum() / pairs.sum()
        lack = (
            f"for {sparse:.0%} of the time they are under the Nyquist rate, {1 / self._interval:g} a second"
        )
        return lack * bool(sparse > MOST_SPARSE)

    def beyond_the_basis(self, fit: SeriesFit) -> str:
        if (
            abs(drift := fit.problem.surroundings.term(OFFSET_DRIFT, fit.guess.slow) / self.peak(fit))
            > MUCH_DRIFT
        ):
            return f"the offset drifted by {drift:+.1%} of the peak meanwhile: let the board warm up first"
        lowest, low = self._gains_at(fit, 0.0, 0.1)
        return COUPLED * bool(lowest < 0.95 * low and fit.problem.trigger.integrates)

    def decoded_again(
        self, spikes: Spikes, offset: float, fit: SeriesFit, without: Callable[[int], Machine]
    ) -> HeldOut:
        interval, starts, parts = self._interval, self.times - self.times[0], []
        # What clipped or lost a spike would ring through its neighbours, and pass for the fit's error.
        spikes = replace(spikes, gaps=np.concatenate([spikes.gaps, fit.problem.left_out]))
        for index, fold in enumerate(folds(len(starts))):
            machine, first = without(index), starts[fold[0]]
            last = min(starts[fold[-1]] + PIECE * interval, first + ALIGNING_INTERVALS * interval)
            # The decoder starts at its time 0, so that is put just before the fold.
            zero, rate = self._quiet_before(first - MARGIN * interval, fit), 1 + machine.clock_error
            begin, end = (self.times[0] + offset + np.array([zero, last + 2 * MARGIN * interval])) * rate
            own = spikes[(spikes.time >= begin) & (spikes.time < end)]
            own = replace(own, time=own.time - begin, gaps=own.gaps - begin, until=end - begin)
            found = decode_waveform(own, machine, self._signal)
            time = found.time + zero
            inside = (time >= first) & (time < last)
            error = found.value[inside] - self.input_level - self._spectrum.at(time[inside])
            if fit.problem.trigger.follows_level and inside.any():  # it has no level to start from
                error -= error.mean()
            parts.append([time[inside], error, found.value_std[inside]])
        time, error, stated = np.concatenate(parts, axis=1)
        fixed = stated < VAGUE * self._rms
        # Hum lies in the band, and comes back as part of any waveform.
        around = fit.problem.surroundings.tones_at(time[fixed])
        error[fixed] -= around @ np.linalg.lstsq(around, error[fixed])[0]
        error, none = np.where(fixed, error, np.nan) / self._rms, np.zeros(len(time))
        return HeldOut(np.searchsorted(starts[1:], time), none, error, none, stated / self._rms, fixed)

    def validity(self, fits: list[SeriesFit], used: Mask, delay: float) -> Validity:
        """A linear board has no known limit."""
        most = float(np.abs(self.sizes[used]).max())
        if most < np.abs(self.sizes).max():
            return Validity(most_amplitude=most)
        bent = any(fit.problem.surroundings.bends for fit in fits)
        return Validity(most_amplitude=most * RANGE_MARGIN if bent else math.inf)

    def _quiet_before(self, time: float, fit: SeriesFit) -> float:
        """A trigger that follows a level is decoded from 0, so from a spike whose level was nearly that."""
        ends = fit.problem.rows["end"] / (1 + fit.guess.faults.clock_error)
        ends = ends[(ends < time) & (ends > time - 2 * MARGIN * self._interval)]
        if not (fit.problem.trigger.follows_level and len(ends)):
            return time
        kernel = self.kernel(fit, 0, fit.guess.coefficients, 0.0)
        levels = self._spectrum.at(ends, frequency_response(kernel, self._spectrum.frequencies))
        return float(ends[np.abs(levels).argmin()] + 1e-6 * self._interval)

    def _gains_at(self, fit: SeriesFit, *shares: float) -> Floats:
        kernel = self.kernel(fit, 0, fit.guess.coefficients, 0.0)
        return np.abs(frequency_response(kernel, self._signal.bandwidth * np.array(shares)))

    def _nominal_kernel(self, channel: int) -> Kernel:
        return self._nominal.channels[channel].kernel if self._nominal else Unfiltered(self.spacing)

    def _loud_from(self) -> float:
        size = np.abs(self.sizes)
        return float(np.argmax(size > 0.1 * size.max()) * PIECE * self._interval)

    def _check_band(self, bandwidth: float) -> list[str]:
        """The response can't be known where the waveform has nothing."""
        part = (self._spectrum.frequencies / bandwidth * BAND_PARTS).astype(int)
        power = np.bincount(part, np.abs(self._spectrum.lines) ** 2, BAND_PARTS)[:BAND_PARTS]
        empty = int((power < EMPTY * power.max()).sum())
        sentence = (
            f"the known waveform leaves {empty / BAND_PARTS:.0%} of the band up to {bandwidth:g} Hz empty, "
            "so the response there is a guess: play noise that fills the band, as `temloop stimulus` does"
        )
        if 2 * empty > BAND_PARTS:
            raise InputError(sentence)
        return [sentence] * bool(empty)


def _own_bandwidth(waveform: Waveform) -> tuple[float, list[str]]:
    """And a warning, if that leaves a floor of noise out."""
    whole, loud = occupied_bandwidth(waveform), occupied_bandwidth(waveform, FLOOR_SHARE)
    if whole < FLOOR_IN_BANDS * loud:
        return whole, []
    bandwidth = loud * (1 + 2 * FLOOR_SHARE)
    return bandwidth, [
        f"the known waveform has little above {bandwidth:.3g} Hz, so that is taken as its bandwidth, and the "
        "rest as the noise of its recording: state another with --bandwidth"
    ]


def _is_sweep(samples: Floats) -> bool:
    """Whether its two halves are both loud, and have hardly a frequency in common."""
    powers = np.abs(np.fft.rfft(samples.reshape(2, -1))) ** 2
    parts = np.add.reduceat(
        powers, np.linspace(0, powers.shape[1], 4 * BAND_PARTS, False).astype(int), axis=1
    )
    totals = parts.sum(axis=1, keepdims=True)
    return bool(totals.min() > totals.max() / 10 and (parts / totals).min(axis=0).sum() < LEAST_SHARED)


def _with_terms(fit: SeriesFit, count: int) -> SeriesFit:
    return fit.with_basis(replace(fit.basis, count=count), np.pad(fit.guess.coefficients, (0, count))[:count])
