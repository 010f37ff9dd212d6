"""Measure a calibration on the pieces of the known input that were left out of its fit."""

import math
from typing import NamedTuple

import numpy as np

from temloop.calibration.blocks import whitened
from temloop.calibration.channel_fit import CLEARLY_BETTER, ChannelFit
from temloop.calibration.diagnosis import Unfit
from temloop.calibration.known import HeldOut
from temloop.calibration.regression import AnyBasis
from temloop.model.records import Floats, Ints, Mask
from temloop.model.score import rms

FOLDS = 8
# The first of every so many only teach the decoder the drift and the hum, and aren't counted.
SETTLING = 16
# Held-out amplitude errors above which a calibration is called poor, and is refused.
POOR, USELESS = 0.01, 0.1
# A tail that makes the core this many times longer changes the decoder's windows and priors.
LONGER_CORE = 1.25


class Verdict(NamedTuple):
    """The held-out errors, and the part of them that the decoder's own deviations don't cover."""

    time_rms: float
    amplitude_rms: float
    time_std: float
    amplitude_std: float

    @property
    def finding(self) -> str:
        return f"held-out amplitudes are {self.amplitude_rms:.1%} off"


def folds(count: int) -> list[Ints]:
    return np.array_split(np.arange(count), min(FOLDS, count))


def refit_folds(fit: ChannelFit[AnyBasis]) -> tuple[list[ChannelFit[AnyBasis]], Floats]:
    """The fit without each run of pieces in turn, and each row's residual under the fit that lacked it."""
    system, owners = fit.problem.linearise(fit.guess), fit.problem.owners(fit.guess)
    fits, residual = [], np.zeros(len(owners))
    for fold in folds(len(fit.basis.starts)):
        left_out = np.isin(owners, fold)
        fits.append(fit.stepped(system, ~left_out))
        residual[left_out] = system.residual(fits[-1].guess)[left_out]
    return fits, residual


def clock_deviation(fit: ChannelFit[AnyBasis]) -> float:
    """The fit's own, or the jackknife's if that is larger.

    The fit takes blocks of rows as independent, and so is too sure where a whole event's rows err alike.
    """
    errors = np.array([each.guess.faults.clock_error for each in refit_folds(fit)[0]])
    return max(fit.faults_std.clock_error, float(errors.std()) * math.sqrt(len(errors) - 1))


def most_evident(fits: list[ChannelFit[AnyBasis]]) -> ChannelFit[AnyBasis]:
    """Of ever larger models, the first that no later one clearly beats.

    A long tail can fit slow noise. While it is faint that does good, as it keeps the noise out of the body.
    One that lengthens the core must also predict better what it wasn't fitted on.
    """

    def held_out_cost(fit: ChannelFit[AnyBasis]) -> float:
        return float((whitened(fit.whitener, refit_folds(fit)[1][:, None]) ** 2).sum())

    best = fits[0]
    for larger in fits[1:]:
        if larger.solution.evidence > best.solution.evidence + CLEARLY_BETTER and (
            larger.core < LONGER_CORE * best.core or held_out_cost(larger) < held_out_cost(best)
        ):
            best = larger
    return best


def judge(held_out: HeldOut, used: Mask, fit: ChannelFit[AnyBasis]) -> Verdict:
    """On the `used` pieces. Fails with Unfit if the calibration is useless."""
    counted = used[held_out.piece]
    found = counted & np.isfinite(held_out.amplitude_error)
    if not 2 * found.sum() > counted.sum():
        raise Unfit(f"only {found.sum() / max(counted.sum(), 1):.0%} can be decoded again", fit)
    found[: len(found) // SETTLING] = False
    # The error bars are for what passes as `ok`.
    sound = found & held_out.trusted if 2 * held_out.trusted.sum() > found.sum() else found
    verdict = Verdict(
        rms(held_out.time_error[found]),
        rms(held_out.amplitude_error[found]),
        _unstated(held_out.time_error[sound], held_out.time_std[sound]),
        _unstated(held_out.amplitude_error[sound], held_out.amplitude_std[sound]),
    )
    if not verdict.amplitude_rms <= USELESS:
        raise Unfit(verdict.finding, fit)
    return verdict


def _unstated(errors: Floats, stated: Floats) -> float:
    """The deviation to add to the stated ones, so that the errors are as large as they say."""
    if not stated.any():
        return 0.0
    # Even a perfect model keeps the noise of its four main shapes: gain, delay, and their trend with size.
    least = float(np.median(stated)) * math.sqrt(4 / len(errors))
    added = np.geomspace(least, max(rms(errors), least), 200)
    enough = (errors**2 / (stated**2 + added[:, None] ** 2)).mean(axis=1) <= 1
    return float(added[enough].min(initial=added[-1]))
