"""The steps of a calibration, in order."""

from dataclasses import replace

import numpy as np
from threadpoolctl import threadpool_limits

from temloop.calibration.alignment import align, highest_lobe, usual_spacing
from temloop.calibration.assembly import Assembly, conditions
from temloop.calibration.observations import EITHER_TRIGGER, observe, stated_triggers
from temloop.calibration.result import Calibration, Quality
from temloop.calibration.screening import NOT_THEIRS, check_inputs, screened
from temloop.calibration.stages import finished, first_fit, on_one_clock, onset
from temloop.calibration.validation import decode_folds, judge, refit_folds
from temloop.calibration.waveform import calibrate_on_waveform
from temloop.model.checks import require_not_negative
from temloop.model.errors import InputError
from temloop.model.machine import Machine
from temloop.model.records import Events, Spikes, Waveform
from temloop.model.signal import DIRACS, Signal

LEAST_IMPULSE_SAMPLES = 8
# A pulse is under way when this share of its area has passed.
LEAD_FRACTION = 0.01
# A response whose area is under this share of its magnitude's has none.
NO_AREA = 0.02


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
    impulse: a measured response to one event, in any unit and from any time origin, to start from.
    clock_offset: what the mcu's clock read at the generator's time 0. Found from the spikes if None.
    gain_std: how far the gain may move afterwards, as a fraction. Every amplitude's deviation includes it.

    Fails with InputError if the known events are too few or don't belong to the spikes. Lesser doubts
    are in `quality.warnings`.
    """
    require_not_negative(gain_std=gain_std)
    # Threads only slow down matrices this small, tenfold on a busy machine.
    with threadpool_limits(limits=1), np.errstate(all="ignore"):
        try:
            if isinstance(known, Waveform):
                fitted = calibrate_on_waveform(spikes, known, nominal, signal, clock_offset, encoder)
            else:
                signal = DIRACS if signal and signal.bandwidth else signal
                fitted = _calibrate(spikes, known, nominal, signal, _centred(impulse), clock_offset, encoder)
        except np.linalg.LinAlgError as error:
            raise InputError(f"{NOT_THEIRS}: no kernel fits them; are their times in seconds?") from error
    validity = replace(fitted.machine.validity, gain_std=gain_std)
    return replace(fitted, machine=replace(fitted.machine, validity=validity))


def _calibrate(
    spikes: Spikes,
    known: Events,
    nominal: Machine | None,
    signal: Signal | None,
    impulse: Waveform | None,
    stated_offset: float | None,
    encoder: str | None,
) -> Calibration:
    warnings = check_inputs(spikes, known, with_impulse=impulse is not None)
    stated = enumerate(stated_triggers(spikes, nominal, encoder))
    triggers, observed, doubled = zip(
        *(observe(spikes, channel, usual_spacing(known), each) for channel, each in stated), strict=True
    )
    lead = signal.pulse.outline().time_of_fraction(LEAD_FRACTION) if signal and signal.pulse else 0.0
    alignment = align(observed[0], known, stated_offset, lead)
    firsts, missed = zip(
        *(
            first_fit(*each, known, alignment, signal, impulse)
            for each in zip(triggers, observed, strict=True)
        ),
        strict=True,
    )
    fits, used = screened(list(firsts), known, warnings)
    start_known = signal is not None and alignment.same_clock
    fits, clock_std = on_one_clock([finished(fit, start_known=start_known) for fit in fits])

    # The decoder divides the mcu's time by the clock's rate; `shift` is where that puts time 0.
    rate = 1 + fits[0].guess.faults.clock_error
    shift = alignment.first / rate - known.time[0]
    offset = (stated_offset or 0.0) / rate if alignment.same_clock else shift + onset(fits[0])
    if not alignment.same_clock:
        warnings.append(
            f"the board's clock read about {offset * rate:.7g} s at the generator's time 0; decoded times "
            "are the board's, and share an error of up to a fraction of the kernel's rise time"
        )
    assembly = Assembly(nominal, signal, shift - offset)
    folds, residuals = zip(*map(refit_folds, fits), strict=True)
    noisy = [fit.with_noise(residual) for fit, residual in zip(fits, residuals, strict=True)]
    truth = Events(known.time + offset, known.amplitude)
    held_out = decode_folds(
        spikes, truth, lambda fold: assembly.machine([each[fold] for each in folds], noisy)
    )
    errors, validity = judge(held_out, known, used, warnings)
    machine = assembly.machine(fits, noisy)
    validity = replace(
        validity,
        clock_std=clock_std,
        first_seen_lag=machine.validity.first_seen_lag,
        shape_std=machine.validity.shape_std,
        hummed=machine.validity.hummed,
    )
    shape = machine.channels[0].kernel.shape()
    if (
        not (nominal or encoder)
        and triggers[0].integrates
        and abs(shape.integral()[1]) < NO_AREA * shape.magnitude
    ):
        warnings.append(EITHER_TRIGGER.format("first"))
    quality = Quality(
        held_out_time_rms=errors[0],
        held_out_amplitude_rms=errors[1],
        events=int(used.sum()),
        spikes=sum(len(fit.problem.rows) for fit in fits),
        clock_offset=float(offset * rate),
        conditions=conditions(fits, sum(doubled), sum(missed)),
        warnings=tuple(warnings),
    )
    return Calibration(replace(machine, validity=validity), quality, signal=signal, nominal=nominal)


def _centred(impulse: Waveform | None) -> Waveform | None:
    """Without its baseline, and with its peak at time 0."""
    if impulse is None:
        return None
    value = impulse.value - np.median(impulse.value[: 1 + len(impulse) // 50])
    if not (len(impulse) > LEAST_IMPULSE_SAMPLES and value.any()):
        raise InputError("the impulse response is flat, or has too few samples")
    return Waveform(impulse.time - highest_lobe(impulse.time, value).peak, value / np.abs(value).max())
