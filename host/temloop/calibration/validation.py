"""Measure a calibration on events that were left out of its fit."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from temloop.calibration.channel_fit import ChannelFit
from temloop.decoder import decode
from temloop.model.machine import Machine
from temloop.model.records import Events, Floats, Ints, Spikes

FOLDS = 8


@dataclass(frozen=True, eq=False)
class HeldOut:
    """For each known event, the decoder's errors and the deviations that it stated; NaN if it found none.

    Amplitudes are fractions.
    """

    time_error: Floats
    amplitude_error: Floats
    time_std: Floats
    amplitude_std: Floats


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
    figures = np.full((4, len(truth)), np.nan)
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
        found = decode(early, machine)
        for event in fold if len(found) else ():
            nearest = np.abs(found.time - truth.time[event]).argmin()
            late, size = found.time[nearest] - truth.time[event], truth.amplitude[event]
            if abs(late) < machine.time_scale / 2 and found.status[nearest] not in ("gap", "few-spikes"):
                deviations = found.time_std[nearest], found.amplitude_std[nearest] / abs(size)
                figures[:, event] = late, found.amplitude[nearest] / size - 1, *deviations
    return HeldOut(*figures)
