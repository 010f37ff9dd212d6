"""The Gaussian posterior of a window's events and nuisance state, linearised at the fit.

The unknowns are each event's amplitude a and a·δτ, and then the state. From the joint QR factorisation, their
mean is R⁻¹z and their covariance R⁻¹R⁻ᵀ. So var(τ) = var(a·δτ)/a².
"""

from typing import NamedTuple

import numpy as np

from temloop.decoder.arithmetic.kalman import State, zero_insignificant
from temloop.decoder.arithmetic.regressors import Regressors
from temloop.equations.algebra import solve_triangular
from temloop.equations.rows import Estimates
from temloop.model.compiled import compiled
from temloop.model.records import Floats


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

    Returns the unknowns' mean given that.
    """
    size, count = len(posterior.mean), 2 * len(events)
    mean, stds, added, covariance = np.empty(size), np.empty(size), np.empty(count), np.empty((size, size))
    for index in range(size):
        mean[index] = posterior.mean[index]
        if index < count:
            stds[index] = added[index] = 0.0
        else:
            stds[index] = state.components[regressors.places[index - count]].prior_std
        for other in range(size):
            covariance[index, other] = posterior.covariance[index, other]
    zero_insignificant(mean, covariance, stds, added)
    for index in range(len(events)):
        event, own, shift = events[index], 2 * index, 2 * index + 1
        event.amplitude_variance = covariance[own, own] + added[own]
        event.time_variance = (covariance[shift, shift] + added[shift]) / event.amplitude**2
        event.covariance = covariance[own, shift] / event.amplitude
    return mean
