"""The Gaussian posterior of a window's events and nuisance state, linearised at the fit.

The unknowns are each event's amplitude a and a·δτ, and then the state. From the joint QR factorisation, their
mean is R⁻¹z and their covariance R⁻¹R⁻ᵀ. So var(τ) = var(a·δτ)/a².
"""

import math
from typing import NamedTuple

import numpy as np

from temloop.decoder.arithmetic.kalman import State, zero_insignificant
from temloop.decoder.arithmetic.regressors import Regressors
from temloop.equations.algebra import solve_triangular
from temloop.equations.rows import Estimates
from temloop.model.compiled import compiled, inner
from temloop.model.records import Floats

# Two components stand in for each other if either explains this share of the other's variance.
RIVAL = 0.5


class Posterior(NamedTuple):
    mean: Floats
    covariance: Floats


@compiled
def posterior_of(r: Floats, prior_mean: Floats, scale: float) -> Posterior:
    """`r` is from `joint_qr`, on a problem that was weighed at this state and this scale."""
    size = len(r) - 1
    mean, covariance, first = np.empty(size), np.empty((size, size)), size - len(prior_mean)
    solve_triangular(r, mean, covariance)
    for place in range(len(prior_mean)):
        mean[first + place] += prior_mean[place] if place else scale - 1
    return Posterior(mean, covariance)


@compiled
def set_error_bars(events: Estimates, posterior: Posterior, state: State, regressors: Regressors) -> Floats:
    """Give the events their variances, once the state's insignificant components are zeroed.

    One that can stand in for a significant one stays: the rows don't tell which of the two has moved.
    Returns the unknowns' mean given that.
    """
    size, count, whole = len(posterior.mean), 2 * len(events), posterior.covariance
    mean, stds, added, covariance = np.empty(size), np.zeros(size), np.empty(count), np.empty((size, size))
    significant, has_rivals = np.empty(size), False
    for index in range(count, size):
        component = state.components[regressors.places[index - count]]
        stds[index] = 0.0 if component.expected else component.prior_std
    _zeroed(posterior, stds, mean, covariance, significant, added)
    for index in range(count, size):
        for other in range(count, size if significant[index] else count):
            is_tied = whole[index, other] ** 2 > RIVAL * whole[index, index] * whole[other, other]
            if is_tied and stds[other] and not significant[other]:
                stds[other], has_rivals = 0.0, True
    if has_rivals:
        _zeroed(posterior, stds, mean, covariance, significant, added)
    for index in range(len(events)):
        event, own, shift = events[index], 2 * index, 2 * index + 1
        event.amplitude_variance = covariance[own, own] + added[own]
        event.time_variance = (covariance[shift, shift] + added[shift]) / event.amplitude**2
        event.covariance = covariance[own, shift] / event.amplitude
    return mean


@inner
def _zeroed(
    posterior: Posterior, stds: Floats, mean: Floats, covariance: Floats, significant: Floats, added: Floats
) -> None:
    """Write what `zero_insignificant` makes of copies of the first two."""
    for index in range(len(mean)):
        mean[index], significant[index] = posterior.mean[index], stds[index]
        if index < len(added):
            added[index] = 0.0
        for other in range(len(mean)):
            covariance[index, other] = posterior.covariance[index, other]
    zero_insignificant(mean, covariance, significant, added)


@compiled
def set_crowding(events: Estimates, r: Floats) -> Floats:
    """Set each amplitude's deviation beside the other events, over its deviation alone. Returns each gᵀg."""
    count = 2 * len(events)
    together, powers = np.empty((count, count)), np.empty(len(events))
    solve_triangular(r, np.empty(count), together)
    for index in range(len(events)):
        own, shift, gg, gd, dd = 2 * index, 2 * index + 1, 0.0, 0.0, 0.0
        for row in range(shift + 1):
            gg, gd, dd = gg + r[row, own] ** 2, gd + r[row, own] * r[row, shift], dd + r[row, shift] ** 2
        ratio = together[own, own] * (gg - gd * gd / dd)
        events[index].crowding, powers[index] = math.sqrt(ratio) if count > 2 and ratio > 0 else 1.0, gg
    return powers


@compiled
def carried_prior(
    r: Floats, first: int, stop: int, regressors: Regressors, scale: float, size: int
) -> Floats:
    """The rows of R for the events from `first` to `stop`, as a `Window.prior` for a state of this size.

    Its right side holds the state itself, and not its change from this window's mean.
    """
    count = 2 * (stop - first)
    prior = np.zeros((count, count + size + 1))
    for row in range(count):
        for column in range(count):
            prior[row, column] = r[2 * first + row, 2 * first + column]
        prior[row, count + size] = r[2 * first + row, len(r) - 1]
        for column in range(len(regressors.places)):
            share = prior[row, count + regressors.places[column]] = r[2 * first + row, 2 * stop + column]
            prior[row, count + size] += share * (regressors.mean[column] if column else scale - 1)
    return prior
