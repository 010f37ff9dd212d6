"""Measure a calibration on events that were left out of its fit."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from temloop.calibration.channel_fit import ChannelFit
from temloop.calibration.screening import NOT_THEIRS
from temloop.decoder import decode_events
from temloop.model.errors import InputError
from temloop.model.machine import RANGE_MARGIN, Machine, Validity
from temloop.model.records import Events, Floats, Ints, Mask, Spikes
from temloop.model.score import rms

FOLDS = 8
# The first of every so many events only teach the decoder the drift and the hum, and aren't counted.
SETTLING = 16
# In place of RANGE_MARGIN, if the known events were all alike.
ALIKE_RANGE_MARGIN = 1.02
# Held-out amplitude errors above which a calibration is called poor, and is refused.
POOR, USELESS = 0.01, 0.1


@dataclass(frozen=True, eq=False)
class HeldOut:
    """For each known event, the decoder's errors and the deviations that it stated; NaN if it found none.

    Amplitudes are fractions.
    """

    time_error: Floats
    amplitude_error: Floats
    time_std: Floats
    amplitude_std: Floats
    trusted: Mask


def _folds(count: int) -> list[Ints]:
    return np.array_split(np.arange(count), min(FOLDS, count))


def refit_folds(fit: ChannelFit) -> tuple[list[ChannelFit], Floats]:
    """The fit without each run of events in turn, and each row's residual under the fit that lacked it."""
    system, owners = fit.problem.linearise(fit.guess), fit.problem.owners(fit.guess)
    fits, residual = [], np.zeros(len(owners))
    for fold in _folds(len(fit.problem.known)):
        left_out = np.isin(owners, fold)
        fits.append(fit.stepped(system, ~left_out))
        residual[left_out] = system.residual(fits[-1].guess)[left_out]
    return fits, residual


def decode_folds(spikes: Spikes, truth: Events, machine_without: Callable[[int], Machine]) -> HeldOut:
    """`truth` holds the known events, at the times that the decoder should give them."""
    figures, trusted = np.full((4, len(truth)), np.nan), np.zeros(len(truth), bool)
    for index, fold in enumerate(_folds(len(truth))):
        machine = machine_without(index)
        # Enough spikes for the fold's last event, and for any that overlap it.
        end = (truth.time[min(fold[-1] + 4, len(truth) - 1)] + 50 * machine.time_scale) * (
            1 + machine.clock_error
        )
        kept = spikes.time < end
        early = replace(
            spikes, time=spikes.time[kept], channel=spikes.channel[kept], polarity=spikes.polarity[kept]
        )
        found = decode_events(early, machine)
        for event in fold if len(found) else ():
            nearest = np.abs(found.time - truth.time[event]).argmin()
            late, size = found.time[nearest] - truth.time[event], truth.amplitude[event]
            fixed = found.amplitude_std[nearest] < USELESS * abs(found.amplitude[nearest])
            if (
                fixed
                and abs(late) < machine.time_scale / 2
                and found.status[nearest] not in ("gap", "few-spikes")
            ):
                deviations = found.time_std[nearest], found.amplitude_std[nearest] / abs(size)
                trusted[event] = found.status[nearest] == "ok"
                figures[:, event] = late, found.amplitude[nearest] / size - 1, *deviations
    return HeldOut(*figures, trusted=trusted)  # type: ignore[misc]


def _unstated(errors: Floats, stated: Floats) -> float:
    """The deviation to add to the stated ones, so that the errors are as large as they say."""
    # Even a perfect model keeps the noise of its four main shapes: gain, delay, and their trend with size.
    least = float(np.median(stated)) * math.sqrt(4 / len(errors))
    added = np.geomspace(least, max(rms(errors), least), 200)
    enough = (errors**2 / (stated**2 + added[:, None] ** 2)).mean(axis=1) <= 1
    return float(added[enough].min(initial=added[-1]))


def judge(held_out: HeldOut, known: Events, used: Mask, warnings: list[str]) -> tuple[list[float], Validity]:
    """The held-out errors, and the part of them that the decoder's own deviations don't cover."""
    found = used & np.isfinite(held_out.time_error)
    if 2 * found.sum() < used.sum():
        raise InputError(
            f"{NOT_THEIRS}, or fire too few: only {found.sum()} of {used.sum()} can be decoded again"
        )
    found[: len(found) // SETTLING] = False
    errors = [rms(held_out.time_error[found]), rms(held_out.amplitude_error[found])]
    if errors[1] > USELESS:
        raise InputError(f"{NOT_THEIRS}, or are clipped: held-out amplitudes are {errors[1]:.0%} off")
    if errors[1] > POOR:
        warnings.append(
            f"held-out amplitudes are {errors[1]:.1%} off: the board is noisy, clips or isn't linear"
        )
    # The error bars are for events that pass as `ok`.
    found = found & held_out.trusted if 2 * held_out.trusted.sum() > found.sum() else found
    added = [
        _unstated(error[found], stated[found])
        for error, stated in (
            (held_out.time_error, held_out.time_std),
            (held_out.amplitude_error, held_out.amplitude_std),
        )
    ]
    sizes = np.abs(known.amplitude[used])
    least, most = float(sizes.min()), float(sizes.max())
    margin = RANGE_MARGIN if most - least > (RANGE_MARGIN - 1) * least else ALIKE_RANGE_MARGIN
    largest_left_out = most < np.abs(known.amplitude).max()
    return errors, Validity(
        time_std=added[0],
        relative_amplitude_std=added[1],
        least_amplitude=least / margin,
        most_amplitude=most if largest_left_out else most * margin,
        sign=int(np.sign(known.amplitude[used]).mean()),
    )
