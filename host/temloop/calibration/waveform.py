"""Calibrate on a known bandlimited waveform: each filter's response in the band, and each trigger's faults.

The rows are linear in the response's coefficients, so least squares searches only the faults and the clock.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import fft
from scipy.interpolate import BSpline, make_interp_spline
from scipy.optimize import least_squares

from temloop.calibration.alignment import MOST_CLOCK_ERROR, mean_output
from temloop.calibration.blocks import likeliest_variances, whitened, whitener_for
from temloop.calibration.limits import MOST_SPIKES
from temloop.calibration.observations import EITHER_TRIGGER, observe, stand_in, stated_triggers
from temloop.calibration.result import Calibration, Quality
from temloop.decoder import decode_waveform
from temloop.decoder.waveform.block import first_slopes
from temloop.equations.covariance import LEVEL, NOISES, SHAPE, TIMING
from temloop.equations.responses import tabulate
from temloop.equations.rows import Rows
from temloop.model.conditions import Conditions
from temloop.model.errors import InputError
from temloop.model.kernels import InBand, Kernel, Unfiltered
from temloop.model.machine import Channel, Machine, Validity
from temloop.model.noise import Noise
from temloop.model.records import Floats, Mask, Spikes, Waveform
from temloop.model.score import rms
from temloop.model.signal import DIRACS, Signal
from temloop.model.spectra import Spectrum, frequency_response, in_band_terms, occupied_bandwidth
from temloop.model.triggers import Trigger
from temloop.model.triggers.base import Faults
from temloop.model.triggers.corridor import exposure

NOT_THEIRS = "the known waveform doesn't belong to these spikes"
# In Nyquist intervals: the known waveform's length, the part that aligns it, and a delay that is the
# filter's.
LEAST_INTERVALS, MOST_INTERVALS, ALIGNING_INTERVALS, MOST_DELAY = 128, 20_000, 512, 8
TERM_COUNTS = 2, 3, 4, 6, 8, 12, 16, 24, 32
FIRST_TERMS = 8
# More terms must gain this much χ² each, and a clock's error be this many deviations from 0.
TERM_COST, CLOCK_SIGNIFICANCE = 10.0, 4.0
# The last share of the waveform is decoded with a fit to the rest, to judge it.
HELD_OUT = 0.25
MOST_UNEXPLAINED = 0.3


@dataclass(frozen=True, eq=False)
class _Fit:
    """Of one channel at unit level. The mcu's clock reads `offset` at the waveform's time 0."""

    trigger: Trigger
    rows: Rows
    kernel: Kernel
    spectrum: Spectrum
    bandwidth: float
    offset: float
    faults: Faults
    whitener: Floats | None = None

    def system(self, count: int, splines: "_Splines", faults: Faults) -> tuple[Floats, Floats]:
        """The coefficients' columns, and the values that they must explain."""
        rows, rate = self.rows, 1 + faults.clock_error
        end = (rows["end"] - self.offset) / rate
        if not self.trigger.spans:
            return splines(end, count), rows["value"] - faults.offset
        start, built_in = (rows["start"] - self.offset) / rate + faults.dead_time, rows["start_slope"]
        charging, drive = (
            exposure(faults.leak, end - start),
            built_in + faults.offset + np.sign(built_in) * faults.swing,
        )
        values = rows["value"] + built_in * rows["exposure"] + faults.asymmetry - drive * charging
        columns = splines(end, count) - splines(start, count)
        if faults.leak:  # its weight is taken as a straight line over a row
            columns += (splines(end, count, 1) - splines(start, count, 1)) * (
                faults.leak * (end - start) ** 2 / 12
            )[:, None]
        return columns * (charging / (end - start))[:, None], values

    def solved(
        self, count: int, splines: "_Splines", faults: Faults, used: Mask | slice = slice(None)
    ) -> tuple[Floats, Floats]:
        """The coefficients, and the weighted residuals."""
        both = np.column_stack(self.system(count, splines, faults))
        both = (both if self.whitener is None else whitened(self.whitener, both))[used]
        coefficients = np.linalg.lstsq(both[:, :-1], both[:, -1])[0]
        return np.asarray(coefficients, float), both[:, -1] - both[:, :-1] @ coefficients

    def improved(
        self, count: int, splines: "_Splines", *, clock: bool, used: Mask | slice = slice(None)
    ) -> tuple["_Fit", float]:
        """With the best faults, and the deviation of the clock's error."""
        names, interval = [*self.trigger.flaws, *["clock_error"] * clock], 1 / (2 * self.bandwidth)
        pace = 1 / interval if self.trigger.spans else 1.0
        units = Faults(pace, 1.0, pace, interval, 1 / interval, interval / self.spectrum.period)._asdict()
        scale = 1e-2 * np.array([units[name] for name in names])

        def faults(values: Floats) -> Faults:
            return self.faults._replace(**dict(zip(names, (values * scale).tolist(), strict=True)))

        least = np.array([0.0 if name in ("dead_time", "leak") else -np.inf for name in names])
        first = np.maximum(np.array([getattr(self.faults, name) for name in names]) / scale, least + 1e-4)
        found = least_squares(
            lambda values: self.solved(count, splines, faults(values), used)[1],
            first,
            bounds=(least, np.inf),
            diff_step=1e-4,
            x_scale="jac",
            max_nfev=30,
            ftol=1e-6,
        )
        variance = np.linalg.pinv(found.jac.T @ found.jac)[-1, -1] * np.mean(found.fun**2)
        return replace(self, faults=faults(found.x)), float(scale[-1] * math.sqrt(variance))


class _Splines:
    """What the trigger sees of the known waveform, through each term of the response."""

    def __init__(self, fit: _Fit) -> None:
        spectrum, count = fit.spectrum, TERM_COUNTS[-1]
        gains = frequency_response(fit.kernel, spectrum.frequencies)[:, None]
        gains = gains * in_band_terms(fit.bandwidth, count, spectrum.frequencies)
        ramps = np.zeros(count)
        if fit.trigger.integrates:
            ramps = (spectrum.lines[0] * gains[0]).real
            gains = gains * np.append(0, 1 / (2j * np.pi * spectrum.frequencies[1:]))[:, None]
        waves = [spectrum.sampled(8 * fit.bandwidth, each) for each in gains.T]
        self._time = waves[0].time
        self._whole = make_interp_spline(
            self._time, np.array([each.value for each in waves]).T + np.outer(self._time, ramps), 7
        )

    def __call__(self, time: Floats, count: int, derivative: int = 0) -> Floats:
        terms = BSpline(self._whole.t, self._whole.c[:, :count], self._whole.k)
        return np.asarray(terms(np.clip(time, *self._time[[0, -1]]), derivative))


def calibrate_on_waveform(
    spikes: Spikes,
    known: Waveform,
    nominal: Machine | None,
    signal: Signal | None,
    stated_offset: float | None,
    encoder: str | None,
) -> Calibration:
    bandwidth = (signal.bandwidth if signal else 0.0) or occupied_bandwidth(known)
    intervals = 2 * bandwidth * float(np.ptp(known.time))
    if not LEAST_INTERVALS <= intervals <= MOST_INTERVALS or len(spikes) > MOST_SPIKES:
        raise InputError(
            f"a known waveform must last {LEAST_INTERVALS} to {MOST_INTERVALS:,} Nyquist intervals and fire "
            f"at most {MOST_SPIKES:,} spikes, not {intervals:.0f} and {len(spikes):,}"
        )
    spectrum, fits, doubled = Spectrum(known, bandwidth), [], 0
    for channel, stated in enumerate(stated_triggers(spikes, nominal, encoder)):
        trigger, rows, twice = observe(spikes, channel, 1 / bandwidth, stated)
        kernel = nominal.channels[channel].kernel if nominal else Unfiltered(1 / bandwidth)
        fits.append(_Fit(trigger, rows, kernel, spectrum, bandwidth, 0.0, Faults()))
        doubled += twice
    offset, error = _aligned(fits[0], known, stated_offset)
    splines = [_Splines(fit) for fit in fits]
    firsts = [
        _first_fit(replace(fit, offset=offset, faults=Faults(clock_error=error)), known, each)
        for fit, each in zip(fits, splines, strict=True)
    ]
    precisions = np.array([deviation for _, deviation, _ in firsts]) ** -2.0
    error = float(np.average([fit.faults.clock_error for fit, _, _ in firsts], weights=precisions))
    error = error if abs(error) > CLOCK_SIGNIFICANCE * precisions.sum() ** -0.5 else 0.0
    # Where the clocks agree, the rest of the offset is the filter's delay.
    base = stated_offset if stated_offset is not None else offset * (abs(offset) * 2 * bandwidth > MOST_DELAY)
    cut = known.time[-1] - HELD_OUT * np.ptp(known.time)
    finals = [
        _final(
            replace(fit, faults=fit.faults._replace(clock_error=error)),
            each,
            nominal.channels[at].trigger.level if nominal else 1.0,
            base,
            cut,
        )
        for at, ((fit, _, _), each) in enumerate(zip(firsts, splines, strict=True))
    ]
    whole, early, noises = zip(*finals, strict=True)
    # Integrating a derivative is following a level. A derivative's gain at a tenth of a frequency is a tenth.
    low, high = np.abs(frequency_response(whole[0].kernel, bandwidth * np.array([0.05, 0.5])))
    if not (nominal or encoder) and fits[0].trigger.integrates and low < 0.2 * high:
        again = calibrate_on_waveform(spikes, known, None, signal, stated_offset, "level-crossing")
        return replace(again, quality=replace(again.quality, warnings=(EITHER_TRIGGER.format("second"),)))
    noise = Noise(**dict(zip(NOISES, np.max(noises, axis=0).tolist(), strict=False)))
    noise += Noise(input=nominal.noise.input if nominal else 0.0)
    signal = signal if signal and signal.bandwidth else Signal("bandlimited", bandwidth=bandwidth)
    held_out = _relative_error(
        spikes,
        Machine(early, noise=noise, clock_error=error),
        signal,
        spectrum,
        base / (1 + error),
        (cut, known.time[-1]),
    )
    count = sum(len(fit.rows) for fit, _, _ in firsts)
    terms = sum(len(channel.kernel.coefficients) + len(Faults._fields) for channel in whole)
    validity = Validity(
        relative_amplitude_std=held_out * math.sqrt(terms / intervals),
        clock_std=float(precisions.sum() ** -0.5),
    )
    conditions = Conditions(doubled_spikes=doubled, missed_spikes=sum(missed for _, _, missed in firsts))
    quality = Quality(
        held_out_amplitude_rms=held_out,
        events=0,
        spikes=count,
        clock_offset=float(base) or 0.0,
        conditions=conditions,
    )
    machine = Machine(whole, noise=noise, clock_error=error, validity=validity)
    return Calibration(machine, quality, signal=signal, nominal=nominal)


def _aligned(fit: _Fit, known: Waveform, stated: float | None) -> tuple[float, float]:
    """The offset and the clock's error at which the spikes' rate best follows the start of the waveform."""
    spectrum, step, trigger = fit.spectrum, 1 / (8 * fit.bandwidth), fit.trigger
    gains = frequency_response(fit.kernel, spectrum.frequencies)
    gains = gains * (2j * np.pi * spectrum.frequencies if trigger.follows_level else 1.0)
    first = known.time[np.argmax(np.abs(known.value) > 0.1 * np.abs(known.value).max())]
    lags = step * np.arange(round(min(4 * ALIGNING_INTERVALS, (known.time[-1] - first) / step)))
    near = (
        (fit.rows["end"][0], fit.rows["end"][-1])
        if stated is None
        else stated + first + np.array([0, lags[-1]])
    )
    edges = (
        np.arange(near[0] - 8 * MOST_DELAY * step, near[1] + 8 * MOST_DELAY * step, step)
        if np.ptp(near) < 1e8 * step
        else None
    )
    if edges is None:
        raise InputError(
            "the recording is too long to search for the known waveform: cut it, or give --clock-offset"
        )
    seen, count = mean_output(fit.rows, edges - step / 2), math.ceil(MOST_CLOCK_ERROR * len(lags))
    errors = np.linspace(-1, 1, 2 * count + 1) * MOST_CLOCK_ERROR
    size = fft.next_fast_len(len(seen) + len(lags), real=True)
    best, seen_lines = (0.0, 0.0, 0.0), fft.rfft(seen, size)
    for error, template in zip(
        errors, spectrum.at(first + np.outer(1 / (1 + errors), lags), gains), strict=True
    ):
        match = np.abs(
            fft.irfft(seen_lines * fft.rfft(template - template.mean(), size).conj(), size)[: len(seen)]
        )
        best = max(best, (match.max(), edges[match.argmax()] - first * (1 + error), error))
    return float(best[1]), float(best[2])


def _first_fit(fit: _Fit, known: Waveform, splines: _Splines) -> tuple[_Fit, float, int]:
    """On ever more rows, as the clock's error firms up. Also its deviation, and the missed spikes."""
    first, last = fit.offset + known.time[[0, -1]] * (1 + fit.faults.clock_error)
    fit = _keeping(fit, (fit.rows["start"] > first) & (fit.rows["end"] < last))
    if len(fit.rows) < 2 * TERM_COUNTS[-1]:
        raise InputError(f"{NOT_THEIRS}, or is too weak: it fired {len(fit.rows)} spikes on a channel")
    end = first
    while end < last:
        end = first + max(4 * (end - first), ALIGNING_INTERVALS / fit.bandwidth)
        fit, _ = fit.improved(FIRST_TERMS, splines, clock=True, used=fit.rows["end"] < end)
    left = fit.solved(TERM_COUNTS[-1], splines, fit.faults)[1]
    unexplained = np.abs(left).mean() / np.abs(fit.system(1, splines, fit.faults)[1]).mean()
    if not unexplained < MOST_UNEXPLAINED:
        raise InputError(
            f"{NOT_THEIRS}: no filter, delay or clock rate explains them ({unexplained:.0%} is left over)"
        )
    missed = np.abs(left) > 0.5
    fit = _weighted(_keeping(fit, ~missed).improved(TERM_COUNTS[-3], splines, clock=True)[0], splines)[0]
    return *fit.improved(_best_count(fit, splines), splines, clock=True), int(missed.sum())


def _keeping(fit: _Fit, kept: Mask) -> _Fit:
    rows = fit.rows.copy()
    rows["back"][1:] *= kept[:-1]
    return replace(fit, rows=rows[kept])


def _weighted(fit: _Fit, splines: _Splines) -> tuple[_Fit, Floats]:
    """By the noise in its residuals, whose variances are given too."""
    plain, rows = replace(fit, whitener=None), fit.rows.copy()
    left = plain.solved(TERM_COUNTS[-2], splines, fit.faults)[1]
    rows["start_slope"], rows["end_slope"] = first_slopes(rows) + np.array(
        [rows["start_slope"], rows["end_slope"]]
    )
    responses, start = tabulate(stand_in(fit.trigger, 1 / fit.bandwidth), DIRACS), np.zeros(SHAPE + 1)
    start[[TIMING, LEVEL]] = np.var(left) / np.mean(rows["end_slope"] ** 2) / 4, np.var(left) / 2
    variances = likeliest_variances(responses, rows, left, start, smooth=False)
    return replace(fit, whitener=whitener_for(responses, rows, variances)), variances


def _best_count(fit: _Fit, splines: _Splines) -> int:
    def cost(count: int) -> float:
        return (
            len(fit.rows) * math.log(np.mean(fit.solved(count, splines, fit.faults)[1] ** 2))
            + TERM_COST * count
        )

    return min(TERM_COUNTS, key=cost)


def _final(
    fit: _Fit, splines: _Splines, level: float, base: float, cut: float
) -> tuple[Channel, Channel, Floats]:
    """The channel; that from the rows before `cut`; and the deviations of its noises."""
    count, rate = _best_count(fit, splines), 1 + fit.faults.clock_error

    def channel(used: Mask) -> tuple[_Fit, Channel]:
        own = fit.improved(count, splines, clock=False, used=used)[0]
        coefficients = level * own.solved(count, splines, own.faults, used)[0]
        kernel = InBand(fit.kernel, fit.bandwidth, (fit.offset - base) / rate, tuple(coefficients))  # type: ignore[arg-type]
        return own, Channel(kernel, fit.trigger.calibrated(level, own.faults))

    (best, whole), (_, early) = (
        channel(fit.rows["end"] < end) for end in (math.inf, fit.offset + cut * rate)
    )
    return whole, early, np.sqrt(_weighted(best, splines)[1]) * [1, level, level, level, 0, 0]


def _relative_error(
    spikes: Spikes, machine: Machine, signal: Signal, known: Spectrum, shift: float, span: tuple[float, float]
) -> float:
    found = decode_waveform(spikes, machine, signal)
    inside = (found.time > shift + span[0]) & (found.time < min(shift + span[1], spikes.time[-1]))
    truth = known.at(found.time[inside] - shift)
    error = found.value[inside] - truth
    return rms(error - error.mean()) / rms(truth)
