"""The steps of a calibration, in order."""

import math
from dataclasses import dataclass, replace

import numpy as np
from threadpoolctl import threadpool_limits

from temloop.calibration.alignment import Alignment, align, highest_lobe, rough_lobe, usual_spacing
from temloop.calibration.channel_fit import ChannelFit, Mask, body_end, pilot, with_best_extent, with_corners
from temloop.calibration.noise import INPUT, LEVEL, TIMING, WANDER
from temloop.calibration.observations import observe
from temloop.calibration.regression import Problem
from temloop.calibration.result import Calibration, Quality
from temloop.calibration.screening import (
    NOT_THEIRS,
    check_belonging,
    check_inputs,
    clipped_events,
    outlying_events,
)
from temloop.calibration.validation import HeldOut, decode_folds, refit_folds
from temloop.decoder.layout import Rows
from temloop.model.errors import InputError
from temloop.model.machine import (
    MOST_CHANNELS,
    Channel,
    Crossing,
    IntegrateAndFire,
    Machine,
    Noise,
    Trigger,
    Validity,
)
from temloop.model.records import Events, Floats, Spikes, Waveform
from temloop.model.signal import Signal

# Events this far outside the known sizes still count as calibrated.
RANGE_MARGIN = 1.15
# Held-out amplitude errors above which a calibration is called poor, and is refused.
POOR, USELESS = 0.01, 0.1
# A clock error within this many deviations of 0 is noise, and would only grow over a long recording.
CLOCK_SIGNIFICANCE = 3.0
# With no scenario, the response may begin this many widths before an event's time.
UNKNOWN_LEAD = 0.01
# The kernel counts as seen from the lag of this many-th earliest spike.
FIRST_SEEN = 6


@dataclass(frozen=True)
class _Assembly:
    """What turns fits at unit level, timed from the first known event, into a machine."""

    triggers: list[Trigger]
    levels: list[float]
    time_scales: list[float]
    delay: float
    tick: float
    first_seen_lag: float
    least_input_noise: float

    def machine(self, fits: list[ChannelFit], noisy: list[ChannelFit]) -> Machine:
        channels, deviations = [], []
        for fit, noise, trigger, level, scale in zip(
            fits, noisy, self.triggers, self.levels, self.time_scales, strict=True
        ):
            offset, asymmetry, dead_time, leak, clock_error = fit.guess.faults
            if isinstance(trigger, Crossing):
                trigger = Crossing(level, trigger.frequency * (1 + clock_error), offset=level * offset)
            else:
                upper, lower = level * (1 + asymmetry), level * (1 - asymmetry)
                trigger = IntegrateAndFire(
                    upper, negative_threshold=lower, dead_time=dead_time, offset=level * offset, leak=leak
                )
            channels.append(Channel(fit.guess.kernel(scale, gain=level, delay=self.delay), trigger))
            deviations.append(np.sqrt(np.append(noise.variances, 0)[: INPUT + 1]) * [1, level, level, 1])
        worst = np.max(deviations, axis=0).tolist()
        noise_sizes = Noise(
            timing=math.sqrt(max(worst[TIMING] ** 2 - self.tick**2 / 12, 0)),
            comparator=worst[LEVEL],
            offset=worst[WANDER],
            input=max(worst[INPUT], self.least_input_noise),
        )
        validity = Validity(first_seen_lag=max(self.first_seen_lag, 0.0))
        return Machine(tuple(channels), noise=noise_sizes, clock_error=clock_error, validity=validity)


# Threads only slow down matrices this small, tenfold on a busy machine.
@threadpool_limits.wrap(limits=1)
def calibrate(
    spikes: Spikes,
    known: Events,
    *,
    nominal: Machine | None = None,
    signal: Signal | None = None,
    impulse: Waveform | None = None,
    clock_offset: float | None = None,
) -> Calibration:
    """Fit each channel's kernel, thresholds, dead time, offset, leak and noise, and the clock's error.

    nominal, signal: the design and the known events' class. They set units and are kept with the result.
    impulse: a measured response to one event, in any unit and from any time origin, to start from.
    clock_offset: what the board's clock read at the generator's time 0. Found from the spikes if None.

    Fails with InputError if the known events are too few or don't belong to the spikes. Lesser doubts
    are in `quality.warnings`.
    """
    warnings = check_inputs(spikes, known, with_impulse=impulse is not None)
    count = len(nominal.channels) if nominal else min(int(spikes.channel.max(initial=0)) + 1, MOST_CHANNELS)
    if spikes.channel.max(initial=0) >= count:
        raise InputError(
            f"there are spikes on channel {spikes.channel.max()}, but the machine has {count}, counted from 0"
        )
    triggers, observed = zip(
        *(observe(spikes, channel, usual_spacing(known)) for channel in range(count)), strict=True
    )
    alignment = align(observed[0], known, clock_offset)
    try:
        with np.errstate(all="ignore"):
            fits = [_first_fit(rows, known, alignment, signal, _centred(impulse)) for rows in observed]
            fits, used = _screened(fits, known, warnings)
            fits, clock_std = _on_one_clock(
                [_finished(fit, spikes.tick, bool(signal and alignment.same_clock)) for fit in fits]
            )
    except np.linalg.LinAlgError as error:
        raise InputError(f"{NOT_THEIRS}, or are too alike to fix a kernel") from error

    # The decoder divides the board's time by the clock's rate; `shift` is where that puts time 0.
    clock_error = fits[0].guess.faults.clock_error
    shift = alignment.first / (1 + clock_error) - known.time[0]
    offset = (clock_offset or 0.0) / (1 + clock_error) if alignment.same_clock else shift + _onset(fits[0])
    if not alignment.same_clock:
        warnings.append(
            f"the board's clock read about {offset * (1 + clock_error):.7g} s at the generator's time 0; decoded "
            "times are the board's, and share an error of up to a tenth of the kernel's width"
        )
    assembly = _Assembly(
        list(triggers),
        [_level(channel.trigger) for channel in nominal.channels] if nominal else [1.0] * count,
        [each.kernel.time_scale for each in nominal.channels]
        if nominal
        else [float(fit.lobe.width) for fit in fits],
        shift - offset,
        spikes.tick,
        max(float(np.sort(fit.lags())[FIRST_SEEN]) for fit in fits) + shift - offset,
        _input_noise(nominal, signal),
    )
    folds, residuals = zip(*map(refit_folds, fits), strict=True)
    noisy = [fit.with_noise(spikes.tick, residual) for fit, residual in zip(fits, residuals, strict=True)]
    held_out = decode_folds(
        spikes,
        Events(known.time + offset, known.amplitude),
        lambda fold: assembly.machine([each[fold] for each in folds], noisy),
    )
    errors, validity = _judge(held_out, known, used, warnings)
    machine = assembly.machine(fits, noisy)
    validity = replace(validity, clock_std=clock_std, first_seen_lag=machine.validity.first_seen_lag)
    quality = Quality(
        held_out_time_rms=errors[0],
        held_out_amplitude_rms=errors[1],
        events=int(used.sum()),
        spikes=sum(len(fit.problem.rows) for fit in fits),
        clock_offset=float(offset * (1 + clock_error)),
        warnings=tuple(warnings),
    )
    return Calibration(replace(machine, validity=validity), quality, signal=signal, nominal=nominal)


def _centred(impulse: Waveform | None) -> Waveform | None:
    """Without its baseline, and with its peak at time 0."""
    if impulse is None:
        return None
    value = impulse.value - np.median(impulse.value[: 1 + len(impulse) // 50])
    if not (len(impulse) > 8 and value.any()):
        raise InputError("the impulse response is flat, or has too few samples")
    return Waveform(impulse.time - highest_lobe(impulse.time, value).peak, value / np.abs(value).max())


def _first_fit(
    rows: Rows, known: Events, alignment: Alignment, signal: Signal | None, impulse: Waveform | None
) -> ChannelFit:
    lobe = rough_lobe(rows, known, alignment)
    since = Events(known.time - known.time[0], known.amplitude)
    problem = Problem(rows.copy(), since)
    problem.rows["start"] -= alignment.first
    problem.rows["end"] -= alignment.first
    # Other signals may come before and after the known events.
    spacing = max(usual_spacing(known), lobe.fall + lobe.width)
    during = (problem.rows["start"] > -spacing) & (
        problem.rows["end"] < (since.time[-1] + 0.8 * spacing) * (1 + alignment.clock_error)
    )
    if during.sum() < 2 * len(known):
        raise InputError(
            f"{NOT_THEIRS}, or are too weak: {len(known)} events fired {during.sum()} spikes on a channel"
        )
    start = (
        signal.pulse.outline().time_of_fraction(1e-6)
        if signal and signal.pulse
        else -UNKNOWN_LEAD * lobe.width
    )
    causal = alignment.same_clock and (signal is not None or lobe.rise > lobe.width / 10)
    start = min(start, lobe.rise - lobe.width * (UNKNOWN_LEAD if causal else 0.5))
    fit = pilot(problem.keeping(during), lobe, start, alignment.clock_error, impulse)
    check_belonging(fit)
    start = start if causal else _onset(fit) - fit.lobe.width / 8
    body = body_end(fit)
    return fit.with_extent(start, body, 4 * body - 3 * start).improved(2)


def _screened(fits: list[ChannelFit], known: Events, warnings: list[str]) -> tuple[list[ChannelFit], Mask]:
    """Leave out the events that clip or that don't fit the others."""

    def without(events: Mask) -> list[ChannelFit]:
        return [fit.keeping(~events[fit.problem.owners(fit.guess)]).improved(3) for fit in fits]

    clipped = np.any([clipped_events(fit) for fit in fits], axis=0)
    if clipped.any():
        warnings.append(
            f"the board clips from an amplitude of about {np.abs(known.amplitude[clipped]).min():.3g}: "
            f"{clipped.sum()} known events were left out, and larger events will be flagged"
        )
        fits = without(clipped)
    wrong = np.zeros(len(known), bool)
    while (more := np.any([outlying_events(fit) for fit in fits], axis=0)).any():
        wrong |= more
        fits = without(more)
    if wrong.any():
        times = ", ".join(f"{time:.6g}" for time in known.time[wrong][:5])
        warnings.append(
            f"the spikes after {wrong.sum()} of the known events (at {times} s) don't belong to them, and were "
            "left out: is an event missing from the list, or listed wrongly?"
        )
    return fits, ~(clipped | wrong)


def _finished(fit: ChannelFit, tick: float, start_known: bool) -> ChannelFit:
    # Input noise would pass for what a short or stiff kernel leaves, so it is allowed for last.
    fit = fit.with_noise(tick, input_too=False).improved(2, adapt=True).with_noise(tick, input_too=False)
    fit = with_best_extent(fit, start_known).improved(2, adapt=True)
    return with_corners(fit, tick).with_noise(tick).improved(2)


def _on_one_clock(fits: list[ChannelFit]) -> tuple[list[ChannelFit], float]:
    """Fit again with the channels' mean clock error held, and give that mean's deviation."""
    precisions = np.array([fit.solution.others_std[-1] if fit.solution else np.inf for fit in fits]) ** -2.0
    error = float(np.average([fit.guess.faults.clock_error for fit in fits], weights=precisions))
    deviation = float(precisions.sum() ** -0.5)
    error *= abs(error) > CLOCK_SIGNIFICANCE * deviation
    guesses = [replace(fit.guess, faults=fit.guess.faults._replace(clock_error=error)) for fit in fits]
    return [
        replace(fit, guess=guess, clock_free=False).improved(2)
        for fit, guess in zip(fits, guesses, strict=True)
    ], deviation


def _onset(fit: ChannelFit) -> float:
    """Where the rise's tangent at half height meets zero."""
    lobe = highest_lobe(*fit.outline())
    step = (lobe.peak - lobe.rise) / 10 + lobe.width / 1000
    at, after = fit.guess(np.array([lobe.rise, lobe.rise + step]))
    return float(lobe.rise - np.clip(step * at / (after - at), 0, lobe.width))


def _level(trigger: Trigger) -> float:
    return trigger.amplitude if isinstance(trigger, Crossing) else trigger.threshold


def _input_noise(nominal: Machine | None, signal: Signal | None) -> float:
    """The design's input noise in units of the known events, which may be quieter than the signal."""
    if nominal is None or signal is None or signal.kind == "steps":
        return 0.0
    return nominal.noise.input / (abs(signal.pulse.outline().integral()[1]) if signal.pulse else 1.0)


def _rms(values: Floats) -> float:
    return float(np.sqrt(np.mean(values**2)))


def _judge(held_out: HeldOut, known: Events, used: Mask, warnings: list[str]) -> tuple[list[float], Validity]:
    """The held-out errors, and the part of them that the decoder's own deviations don't cover."""
    found = used & np.isfinite(held_out.time_error)
    if 2 * found.sum() < used.sum():
        raise InputError(
            f"{NOT_THEIRS}, or fire too few: only {found.sum()} of {used.sum()} can be decoded again"
        )
    errors = [_rms(held_out.time_error[found]), _rms(held_out.amplitude_error[found])]
    if errors[1] > USELESS:
        raise InputError(f"{NOT_THEIRS}, or are clipped: held-out amplitudes are {errors[1]:.0%} off")
    if errors[1] > POOR:
        warnings.append(
            f"held-out amplitudes are {errors[1]:.1%} off: the board is noisy, clips or isn't linear"
        )
    stated = [_rms(held_out.time_std[found]), _rms(held_out.amplitude_std[found])]
    # Even a perfect model keeps the noise of its few main shapes: gain, delay, and their trend with size.
    added = [
        math.sqrt(max(error**2 - own**2, 4 * own**2 / found.sum()))
        for error, own in zip(errors, stated, strict=True)
    ]
    amplitudes = known.amplitude[used]
    margin = (
        RANGE_MARGIN if np.ptp(np.abs(amplitudes)) > (RANGE_MARGIN - 1) * np.abs(amplitudes).min() else 1.02
    )
    return errors, Validity(
        time_std=added[0],
        relative_amplitude_std=added[1],
        least_amplitude=float(np.abs(amplitudes).min() / margin),
        most_amplitude=float(
            np.abs(amplitudes).max()
            * (margin if np.abs(known.amplitude).max() in np.abs(amplitudes) else 1.0)
        ),
        sign=int(np.sign(amplitudes).mean()),
    )
