"""The steps of a calibration, in order."""

from dataclasses import replace

import numpy as np
from threadpoolctl import threadpool_limits

from temloop.calibration.assembly import Assembly
from temloop.calibration.channel_fit import ChannelFit
from temloop.calibration.diagnosis import CLIPS, MANY_LOST, cause, lost_share, lost_spikes, too_few
from temloop.calibration.known import KnownInput
from temloop.calibration.known_events import KnownEvents
from temloop.calibration.known_waveform import KnownWaveform
from temloop.calibration.limits import MOST_SPIKES
from temloop.calibration.observations import stated_triggers
from temloop.calibration.regression import AnyBasis
from temloop.calibration.result import Calibration, Quality
from temloop.calibration.screening import screened
from temloop.calibration.start import FAILURES, Start, refusal, start_channel
from temloop.calibration.validation import POOR, Verdict, clock_deviation, judge, refit_folds
from temloop.model.checks import require_not_negative, require_types
from temloop.model.errors import InputError
from temloop.model.machine import Machine
from temloop.model.records import Events, Mask, Spikes, Waveform
from temloop.model.signal import Signal
from temloop.model.triggers import LevelCrossing

# A clock's error within this many deviations of 0 is noise, and would only grow over a long recording.
SIGNIFICANCE = 3.0
# Two crystals differ by some 30 ppm. Clocks that agree to a tenth of that are taken to be one.
ONE_CLOCK = 3e-6
EITHER_TRIGGER = (
    "the spikes fit integrate-and-fire behind a filter that passes no DC, and so level-crossing too. "
    "The {} is assumed: say which in a scenario's [machine], or with calibrate's --encoder"
)


def calibrate(
    spikes: Spikes,
    known: Events | Waveform,
    *,
    nominal: Machine | None = None,
    signal: Signal | None = None,
    impulse: Waveform | None = None,
    clock_offset: float | None = None,
    encoder: str | None = None,
    gain_std: float = 0.0,
) -> Calibration:
    """Fit each channel's kernel, thresholds, dead time, offset, leak and noise, and the clock's error.

    known: the events that were played, or a bandlimited waveform.
    encoder: the kind of trigger, if the spikes leave it open and there is no `nominal`.
    nominal, signal: the design and the known events' class. They set units and are kept with the result.
    impulse: a measured response to one known event, in any unit and from any time origin, to start from.
    clock_offset: what the mcu's clock read at the generator's time 0. Found from the spikes if None.
    gain_std: how far the gain may move afterwards, as a fraction. Every amplitude's deviation includes it.

    Fails with InputError, naming the cause, if the result would be useless. Lesser doubts are in
    `quality.warnings`.
    """
    require_types(spikes=(spikes, Spikes), known=(known, Events | Waveform))
    require_not_negative(gain_std=gain_std)
    if gain_std >= 1:
        raise InputError(f"the doubt of the gain is a share, such as 0.0001 or 0.01%, not {gain_std:g}")
    if len(spikes) > MOST_SPIKES:
        raise InputError(f"a calibration takes at most {MOST_SPIKES:,} spikes, not {len(spikes):,}")
    # Threads only slow down matrices this small, tenfold on a busy machine.
    with threadpool_limits(limits=1), np.errstate(all="ignore"):
        if isinstance(known, Waveform):
            waveform = KnownWaveform(known, nominal, signal)
            if impulse is not None:
                waveform.warnings.append("an impulse response goes with known events, so it was not used")
            fitted = _calibrate(spikes, waveform, nominal, clock_offset, encoder)
        else:
            events = KnownEvents(known, nominal, signal and signal.as_known, impulse)
            fitted = _calibrate(spikes, events, nominal, clock_offset, encoder)
            fitted = replace(fitted, signal=signal) if signal and signal.variation else fitted
    validity = replace(fitted.machine.validity, gain_std=gain_std)
    return replace(fitted, machine=replace(fitted.machine, validity=validity))


def _calibrate(
    spikes: Spikes,
    known: KnownInput[AnyBasis],
    nominal: Machine | None,
    stated_offset: float | None,
    encoder: str | None,
) -> Calibration:
    starts: list[Start[AnyBasis]] = []
    for channel, stated in enumerate(stated_triggers(spikes, nominal, encoder)):
        starts.append(
            start_channel(spikes, known, channel, stated, starts[0].alignment if starts else stated_offset)
        )
    first, warnings = starts[0], []
    # Level crossing fires both ways.
    is_open = not (nominal or encoder) and len(set(spikes.polarity)) > 1
    if is_open and first.fit.problem.trigger.integrates and not known.passes_dc(first.fit):
        # A waveform's level is worth having, and only level crossing gives it.
        warnings.append(EITHER_TRIGGER.format("second" if isinstance(known, KnownWaveform) else "first"))
        if isinstance(known, KnownWaveform):
            known.warnings += warnings
            return _calibrate(spikes, known, None, stated_offset, LevelCrossing.name)
    try:
        return _finish(spikes, known, starts, nominal, stated_offset, known.warnings + warnings)
    except FAILURES as failure:
        raise refusal(spikes, known, first.heard, first.alignment, failure) from failure


def _finish(
    spikes: Spikes,
    known: KnownInput[AnyBasis],
    starts: list[Start[AnyBasis]],
    nominal: Machine | None,
    stated_offset: float | None,
    warnings: list[str],
) -> Calibration:
    alignment = starts[0].alignment
    fits, used = screened([start.fit for start in starts], known, warnings)
    fits, clock_std = _on_one_clock([known.finished(fit, alignment).with_evident_losses() for fit in fits])

    # The decoder divides the mcu's time by the clock's rate; `shift` is where that puts time 0.
    rate = 1 + fits[0].guess.faults.clock_error
    shift = alignment.first / rate - known.times[0]
    offset = float((stated_offset or 0.0) / rate if alignment.same_clock else shift + known.onset(fits[0]))
    if not alignment.same_clock:
        warnings.append(
            f"the board's clock read about {offset * rate:.7g} s at the generator's time 0; decoded times "
            f"are the board's, and share an error of {known.onset_error}"
        )
    folds, residuals = zip(*map(refit_folds, fits), strict=True)
    noisy = [known.with_noise(fit, residual) for fit, residual in zip(fits, residuals, strict=True)]
    assembly = Assembly(known, nominal, float(shift - offset), noisy, used)
    held_out = known.decoded_again(
        spikes, offset, fits[0], lambda fold: assembly.measured([each[fold] for each in folds])
    )
    verdict, machine = judge(held_out, used, fits[0]), assembly.machine(fits)
    conditions = assembly.conditions(sum(start.heard.doubled for start in starts))
    warnings += _doubts(spikes, known, starts, fits, used, verdict)
    validity = replace(
        machine.validity,
        time_std=verdict.time_std,
        relative_amplitude_std=verdict.amplitude_std,
        clock_std=clock_std,
    )
    of_events = isinstance(known, KnownEvents)
    quality = Quality(
        held_out_time_rms=verdict.time_rms if of_events else np.nan,
        held_out_amplitude_rms=verdict.amplitude_rms,
        events=int(used.sum()) * of_events,
        spikes=sum(len(fit.problem.rows) for fit in fits),
        clock_offset=offset * rate,
        conditions=conditions,
        warnings=tuple(warnings),
    )
    return Calibration(replace(machine, validity=validity), quality, signal=known.signal, nominal=nominal)


def _doubts(
    spikes: Spikes,
    known: KnownInput[AnyBasis],
    starts: list[Start[AnyBasis]],
    fits: list[ChannelFit[AnyBasis]],
    used: Mask,
    verdict: Verdict,
) -> list[str]:
    """One sentence on why it is poor, or else one on each flaw that did little harm."""
    if verdict.amplitude_rms > POOR:
        rows = starts[0].heard.problem.rows
        clipped = not used[np.abs(known.sizes).argmax()] and lost_share(rows) <= MANY_LOST
        why = (
            CLIPS
            if clipped
            else cause(known, rows, starts[0].alignment, len(spikes.gaps), fits[0], decoded=True)
        )
        return [f"{verdict.finding}: {why}"]
    lost = max(fit.missed_spikes / (len(fit.problem.rows) + fit.missed_spikes) for fit in fits)
    lacks = {known.lack_of_spikes(start.fit.problem.rows) for start in starts} - {""}
    return list(
        filter(None, [known.monotony, lost_spikes(lost) * (lost > MANY_LOST), *map(too_few, sorted(lacks))])
    )


def _on_one_clock(fits: list[ChannelFit[AnyBasis]]) -> tuple[list[ChannelFit[AnyBasis]], float]:
    """Fit again with the channels' mean clock error held, and give that mean's deviation."""
    precisions = np.array([clock_deviation(fit) for fit in fits]) ** -2.0
    error = float(np.average([fit.guess.faults.clock_error for fit in fits], weights=precisions))
    deviation = float(precisions.sum() ** -0.5)
    if abs(error) <= SIGNIFICANCE * deviation:
        error, deviation = 0.0, deviation * (SIGNIFICANCE * deviation > ONE_CLOCK)
    return [fit.holding(clock_error=error).improved(2) for fit in fits], deviation
