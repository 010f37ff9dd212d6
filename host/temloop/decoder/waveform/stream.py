"""Decode a bandlimited waveform block by block. They lie on a fixed grid, so batching changes nothing."""

import math

import numpy as np

from temloop.decoder.samples import MOST_AT_ONCE, check_rate, usual_rate
from temloop.decoder.threads import one_thread
from temloop.decoder.waveform.block import KEPT, MARGIN, Basis, Block, Posterior, first_slopes
from temloop.decoder.waveform.noise import NoiseKinds
from temloop.decoder.waveform.prior import Prior
from temloop.decoder.waveform.silence import Silence
from temloop.decoder.waveform.unbending import Unbending
from temloop.equations.covariance import LEVEL, TIMING, stated_variances
from temloop.equations.reading import Equations, for_rows_alone
from temloop.equations.responses import tabulate
from temloop.equations.rows import DOUBLED, MISSED, ROW, SOUND, Rows, first_row_after, thinned
from temloop.model.conditions import Conditions
from temloop.model.errors import InputError
from temloop.model.machine import Channel, Machine
from temloop.model.records import DecodedWaveform, Floats, Spikes
from temloop.model.signal import DIRACS
from temloop.model.spectra import mean_gain
from temloop.model.table import blank, joined

MOST_ROWS, ROUGH_ROWS = 16_384, 320
# Samples begin at time 0, unless the first spike is this many Nyquist intervals later.
MOST_LEAD = 1e5
# A block's residuals tell the noise if it has this many more rows than Nyquist intervals, its ends' included.
LEAST_FREEDOM, END_TERMS = 16, 8
# A block is solved again if its noise or its power is this many times what was assumed.
CHANGED = 1.5
# Faulty spikes are looked for if χ² is this many times too large, and a row this share of a level off.
SUSPECT_EXCESS, SUSPECT_RESIDUAL = 10.0, 0.1
# A sample is hardly known if its deviation is this share of the waveform's rms.
VAGUE = 0.2
# The spectrum is learned from blocks whose variance is this share of the power. In others it decides nothing.
PRIOR_MATTERS = 1e-3


def _fitting_peak(channel: Channel, bandwidth: float) -> float:
    """At the input. An integrator suits one that fires some spikes a Nyquist interval, within any bias."""
    trigger = channel.trigger
    peak = trigger.level * 16 * bandwidth if trigger.integrates else math.inf
    if not (trigger.integrates and trigger.silent_range):
        peak = min(peak, trigger.fitting_peak())
    return peak / mean_gain(channel.kernel, bandwidth)


class WaveformRun:
    """One run of a clock.

    vague, samples: how many samples too few spikes left hardly known, and of how many.
    beyond: how many were larger than the calibration holds for.
    least_rate: the lowest spike rate of a block that had such samples.
    """

    def __init__(self, machine: Machine, bandwidth: float, rate: float | None, learns: bool) -> None:
        self._learns = learns
        self._rate, self._interval = check_rate(rate or usual_rate(bandwidth)), 1 / (2 * bandwidth)
        self._machine, self._basis = machine, Basis.of(machine, bandwidth)
        plain = for_rows_alone(machine, self._interval)
        self._responses = tabulate(plain, DIRACS)
        self._noise = NoiseKinds(self._responses, stated_variances(plain))
        self._equations = Equations(plain, self._responses, from_zero=True)
        self._silences = [
            Silence(at, each.trigger, self._equations) for at, each in enumerate(machine.channels)
        ]
        self.unbending = Unbending(machine)
        self._rows: Rows = blank(0, ROW)
        self._next: int | None = None
        self._began, self._scale, self._last_scale = 0.0, 1.0, 1.0
        # Until the spikes show more, a tenth of what would suit the machine.
        self._prior = Prior(min((_fitting_peak(each, bandwidth) / 10) ** 2 for each in machine.channels))
        self._faults = {DOUBLED: 0, MISSED: 0}
        self._excess, self._checked = 0.0, 0
        self.vague, self.beyond, self.samples, self.least_rate = 0, 0, 0, math.inf

    @property
    def conditions(self) -> Conditions:
        noise = math.exp(self._excess / self._checked / 2) if self._checked else 1.0
        return Conditions(
            noise=noise, doubled_spikes=self._faults[DOUBLED], missed_spikes=self._faults[MISSED]
        )

    def add(self, spikes: Spikes, *, last: bool = False) -> DecodedWaveform:
        equations, length, clock = self._equations, KEPT * self._interval, 1 + self._machine.clock_error
        self._rows = joined([self._rows, self.unbending.applied(equations.add(spikes, last=last))])
        for silence in self._silences:
            silence.hear(spikes, clock)
        if self._next is None and len(spikes):
            first = float(spikes.time[0]) / clock
            heard_from_zero = (
                0 <= first < MOST_LEAD * self._interval and not np.isneginf(equations.gaps).any()
            )
            self._began = 0.0 if heard_from_zero else first
            self._next = math.floor(self._began / length)
        if self._next is None:
            return DecodedWaveform.join([])
        stop = (
            equations.until // length + 1 if last else (equations.horizon - MARGIN * self._interval) // length
        )
        if (stop - self._next) * max(length * self._rate, KEPT) > MOST_AT_ONCE:
            raise InputError(
                f"from {self._next * length:g} to {equations.until:g} s there would be over {MOST_AT_ONCE:,} "
                "samples with hardly a spike: check the rate, the bandwidth, and that times are in seconds"
            )
        numbers = range(self._next, int(max(stop, self._next)))
        with one_thread():
            found = [self._decode(number * length, (number + 1) * length) for number in numbers]
        self._next = numbers.stop
        needed = numbers.stop * length - 2 * MARGIN * self._interval
        self._rows = self._rows[first_row_after(self._rows, needed) :]
        return DecodedWaveform.join(found)

    def _decode(self, first: float, last: float) -> DecodedWaveform:
        margin, until = MARGIN * self._interval, self._equations.until
        start, end = first - margin, last + margin
        real = thinned(
            self._rows[first_row_after(self._rows, start) : first_row_after(self._rows, end)], MOST_ROWS
        )
        grid = start + self._interval * (0.5 + np.arange(KEPT + 2 * MARGIN))
        grid = grid[(grid >= self._began) & (grid < until)]
        rows = joined(
            [real, *(silence.rows_at(grid, start, end, self._interval) for silence in self._silences)]
        )
        for silence in self._silences:
            silence.close_off(rows, start, self._last_scale)
        unbroken = rows["fault"] == SOUND
        block = Block(self._basis, rows, len(real), (first + last) / 2)
        posterior = self._fit(block, rows, len(real))
        # Neighbouring blocks work out their common end alike, so no sample comes twice.
        counts = np.ceil(np.array([max(first, self._began), last]) * self._rate)
        time = np.arange(counts[0], min(counts[1], math.floor(until * self._rate + 1e-6) + 1)) / self._rate
        value, variance = block.input_at(posterior, time)
        power = (
            float(value[known] @ value[known]) / known.sum()
            if (known := variance < self._prior.power / 4).any()
            else 0.0
        )
        if power > CHANGED * self._prior.power:
            self._prior.power = power
            posterior = block.solve(self._prior, self._scale)
            value, variance = block.input_at(posterior, time)
        # Slow spikes that no silence backs can't tell one frequency from its alias, so the prior stays flat.
        informed = len(real) > len(grid) or 0 < len(real) < len(rows)
        if informed and variance.sum() > PRIOR_MATTERS * self._prior.power * len(time):
            posterior = self._prior.learn(lambda: block.solve(self._prior, self._scale))
            value, variance = block.input_at(posterior, time)
        # Noise of an unknown kind may be the trip level's, which adds up.
        noises = (
            self._noise.variances[LEVEL] if self._scale < CHANGED else math.inf,
            self._noise.variances[TIMING],
        )
        for silence in self._silences:
            silence.move_on(block, posterior, rows[: len(real)], np.array([start, last - margin]), noises)
        self._last_scale = posterior.scale
        own = (rows["end"] > first) & (rows["end"] <= last)
        for fault in self._faults:
            self._faults[fault] += int((own & unbroken & (rows["fault"] == fault)).sum())
        self._count_vague(
            time, variance, int(own[: len(real)].sum()) / (last - first), unbroken.sum() > len(real)
        )
        variance += self._machine.validity.relative_amplitude_std**2 * power
        variance += (self._machine.validity.gain_std * value) ** 2
        self.beyond += int((np.abs(value) > self._machine.validity.most_amplitude).sum())
        value += self._machine.input_level
        return DecodedWaveform(time, value, np.sqrt(variance + self._machine.noise.input**2 / self._interval))

    def _fit(self, block: Block, rows: Rows, real: int) -> Posterior:
        slopes = first_slopes(rows)
        # An integrator's rows show its input, but those of a level don't show its slope at a spike.
        if not rows["integrates"].all():
            few = thinned(rows[:real], ROUGH_ROWS)
            rough = Block(self._basis, few, len(few), block.centre)
            rough.weigh(self._responses, self._noise.variances, first_slopes(few))
            slopes = block.slopes(rough.solve(self._prior, self._scale), rows)
        block.weigh(self._responses, self._noise.variances, slopes)
        posterior = block.solve(self._prior, self._scale)
        sound = (rows["fault"] == SOUND) & (np.arange(len(rows)) < real)
        busy = (
            np.bincount(((rows["end"][sound] - rows["end"][:1]) / self._interval).astype(int) // 2)
            if real
            else np.zeros(1)
        )
        freedom = int(sound.sum() - np.minimum(busy, 2).sum()) - END_TERMS
        chi_square, worst = block.misfit(posterior)
        if freedom > 0 and chi_square > SUSPECT_EXCESS * freedom and worst > SUSPECT_RESIDUAL:
            block.weigh(
                self._responses, self._noise.variances, block.slopes(block.mark_faults(self._prior), rows)
            )
            posterior = block.solve(self._prior, self._scale)
            chi_square = block.misfit(posterior)[0]
        if freedom < LEAST_FREEDOM or not self._learns:
            return posterior
        excess = chi_square / freedom
        # A larger scale than was asked for is the normal equations' rounding, and no noise of the board.
        is_noise = posterior.scale <= CHANGED * max(self._scale, excess)
        if is_noise and self._noise.revised(block, posterior, excess, freedom):
            block.weigh(self._responses, self._noise.variances, block.slopes(posterior, rows))
            posterior = block.solve(self._prior, 1.0)
            excess = block.misfit(posterior)[0] / freedom
        self._scale = excess if excess > 1 + 3 * math.sqrt(2 / freedom) else 1.0
        if self._scale > posterior.scale * CHANGED or self._scale < posterior.scale / CHANGED:
            posterior = block.solve(self._prior, self._scale)
        if posterior.scale <= CHANGED * self._scale:
            self._excess += math.log(self._scale * self._noise.growth)
            self._checked += 1
        return posterior

    def _count_vague(self, time: Floats, variance: Floats, rate: float, silent: bool) -> None:
        """Gaps and a stream's ends are vague for other causes."""
        near = MARGIN * self._interval
        vague = (
            (variance > VAGUE**2 * self._prior.power)
            & (time > self._began + near)
            & (time < self._equations.until - near)
        )
        vague &= ~self._equations.crosses_gap(time - near, time + near) & (rate > 0 or not silent)
        self.vague, self.samples = self.vague + int(vague.sum()), self.samples + len(time)
        self.least_rate = min(self.least_rate, rate) if vague.any() else self.least_rate
