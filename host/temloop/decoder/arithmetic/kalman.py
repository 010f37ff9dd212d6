"""A Kalman filter of the nuisance state x: the kernel's time scale, and each channel's offset and hum.

A trigger that turns at each spike has a swing too: its thresholds' relative change, which sets its idle rate.
The scale, offsets and swings each have a rate, so a steady drift is followed with no lag. Harmonic h of the
mains is a cosine c and a sine s, in a frame whose phase turns at the estimated frequency ω. Over Δ seconds,

    F:  x ← x + Δ·ẋ for those with a rate, and c ← c + hΔ·s·δω, s ← s − hΔ·c·δω for an error δω,
    Q:  q·|Δ|·[[Δ²/3, Δ/2], [Δ/2, 1]] on (x, ẋ), as the rate is a random walk,
        (c² + s²)·θ²/4 on c and on s, where θ = (hΔ)²·var(ω): the second-order term of that turn,
    P ← F·P·Fᵀ + Q.

What drifts also turns round: q = (ẋ² − var ẋ)/τ lets a rate change by its own size in the time τ, which is
x's prior deviation over ẋ's. A rate passes zero just where it changes fastest, so q falls no faster than
exp(−|Δ|/τ). On a steady board it is near 0.

A window's fit gives the posterior of the components that it measures, and `update` conditions the rest on it.
Q has nothing of a drift that is yet to show, so each update adds a share λ of what the windows could tell:

    Pᵢᵢ ← Pᵢᵢ + λᵢ·var(xᵢ | the other measured components).

A component's λ grows while its corrections keep one sign. Scaling P's rows by unequal factors would be
simpler, but turns the directions that no window sees into sight, and the filter grows sure of them.
"""

import math
from typing import NamedTuple, Protocol

import numpy as np

from temloop.equations.algebra import cholesky, inner_product, whiten
from temloop.model.compiled import compiled, inner, lean
from temloop.model.records import Floats, Ints
from temloop.model.table import Table, record_type

SCALE, OFFSET, SWING, RATE, FREQUENCY, COSINE, SINE = range(7)

# A state that has jumped, or gone long unseen, is this many of its first deviations wide.
WIDEST = 3.0
# Hum that the calibration saw may fire with no input, as may an offset that is known to have moved.
# They start this wide.
KNOWN_WIDTH = 10.0
# The bounds of λ. The least costs 1 % of one window's precision, and the most still remembers two windows.
LEAST_FORGETTING, MOST_FORGETTING = 1 / 128, 0.5
# The windows over which corrections are averaged, and the gain of λ's stochastic gradient.
TREND_WINDOWS, ADAPTATION = 8.0, 0.1
# With no trend, the gradient is noise of deviation 1. This steady pull keeps λ from wandering up.
SETTLING = 0.15
# The prior odds that a component is as calibrated. Of some twenty, a real board has two or three astray.
ODDS_OF_ZERO = 10.0


class Component(Protocol):
    """One number of the state. A FREQUENCY is in rad/s."""

    value: float
    prior_std: float  # at a stream's start
    forgetting: float  # λ
    trend: float  # the mean of its last corrections, each in its own deviations
    wander: float  # a RATE's q
    phase: float  # of a FREQUENCY's frame
    role: int
    driver: int  # the place of its RATE or FREQUENCY
    channel: int
    harmonic: int
    expected: bool  # whether it is known to have moved, and so is never taken as zero
    measured: bool  # whether windows fit it; a tone, only if it was clearly there when last looked for


COMPONENT = record_type(Component)


class State(NamedTuple):
    """The scale comes first, then each channel's offset. A RATE follows what it moves, a SINE its COSINE."""

    components: Table[Component]
    covariance: Floats


@inner
def copy_state(source: State, copy: State) -> None:
    for index in range(len(source.components)):
        copy.components[index] = source.components[index]
        for other in range(len(source.components)):
            copy.covariance[index, other] = source.covariance[index, other]


@lean
def predict(state: State, seconds: float) -> None:
    components, covariance = state
    for index in range(len(components)):
        own = components[index]
        if own.role == FREQUENCY:
            own.phase = (own.phase + own.value * seconds) % (2 * math.pi)
        if own.role == RATE or own.role == FREQUENCY:
            continue
        driver, gain, process_noise = own.driver, seconds, 0.0
        if own.role >= COSINE:
            other = index + 1 if own.role == COSINE else index - 1
            power = own.value**2 + components[other].value ** 2
            theta = (own.harmonic * seconds) ** 2 * covariance[driver, driver]
            # A tone within its own noise tells nothing of the frequency, nor does one whose phase is lost.
            tells = power > 9 * (covariance[index, index] + covariance[other, other]) and theta < 1
            gain = own.harmonic * seconds * components[other].value * (other - index) if tells else 0.0
            process_noise = power * (theta**2 / 4 if tells else min(theta, 1.0))
        if gain:
            for each in range(len(components)):
                covariance[index, each] += gain * covariance[driver, each]
            for each in range(len(components)):
                covariance[each, index] += gain * covariance[each, driver]
        covariance[index, index] += process_noise
        if own.role >= COSINE:
            continue
        rate = components[driver]
        turning_time = own.prior_std / rate.prior_std
        rate.wander = max(rate.wander, (rate.value**2 - covariance[driver, driver]) / turning_time)
        walked = min(rate.wander * abs(seconds), rate.prior_std**2)
        rate.wander *= math.exp(-abs(seconds) / turning_time)
        covariance[driver, driver] += walked
        covariance[index, driver] = covariance[driver, index] = (
            covariance[index, driver] + walked * seconds / 2
        )
        covariance[index, index] += walked * seconds**2 / 3
        widest = own.prior_std * (KNOWN_WIDTH if own.expected and own.role == OFFSET else WIDEST)
        if covariance[index, index] > (2 * widest) ** 2:
            # A rate says nothing of so long a wait.
            _scale(covariance, index, 0.0)
            covariance[index, index] = widest**2
        else:
            own.value += gain * components[driver].value


@inner
def _scale(covariance: Floats, index: int, factor: float) -> None:
    for each in range(len(covariance)):
        covariance[index, each] *= factor
        covariance[each, index] *= factor


@inner
def zero_insignificant(mean: Floats, covariance: Floats, stds: Floats, added: Floats) -> None:
    """Condition on x = 0 for each value that is likelier zero than drawn from its prior, in place.

    The prior is a spike at 0 and a slab of deviation σ₀, so the posterior odds of zero are
    ODDS_OF_ZERO·(σ₀/σ)·exp(−x²/2σ²). Most boards have no hum and haven't drifted, and fitting what isn't
    there costs accuracy. `stds` holds σ₀, and 0 for values that stay; it becomes 0 for those that are zeroed.
    `added` gets, for the first values, the variance that a wrong choice would add: by those odds, but at
    least by x² − σ², since a real drift can be far smaller than the slab.
    """
    size = len(mean)
    while True:
        weakest, least = -1, math.inf
        for index in range(size):
            if stds[index] > 0 and mean[index] ** 2 < least * covariance[index, index]:
                weakest, least = index, mean[index] ** 2 / covariance[index, index]
        if weakest < 0:
            return
        value, variance = mean[weakest], covariance[weakest, weakest]
        odds = ODDS_OF_ZERO * max(stds[weakest] / math.sqrt(variance), 1.0) * math.exp(-least / 2)
        if odds < 1:
            # With one value astray, the others are as likely to be as not.
            for index in range(len(added)):
                added[index] *= (1 + ODDS_OF_ZERO) / 2
            return
        stds[weakest] = 0.0
        for index in range(size):
            gain = covariance[weakest, index] / variance
            mean[index] -= gain * value
            if index < len(added):
                added[index] += gain**2 * max((value**2 + variance) / (1 + odds), value**2 - variance)
            if index != weakest and gain:
                floor = 1e-14 * covariance[index, index]
                for each in range(size):
                    covariance[index, each] -= gain * covariance[weakest, each]
                covariance[index, index] = max(covariance[index, index], floor)
                covariance[index, weakest] = 0.0


@lean
def look_for_hum(state: State, believed: State, scratch: Floats) -> None:
    """Mark the tones that are clearly there as measured, and write the state given that the rest are absent.

    A tone is there if its cosine or its sine is: an error of the frequency shows first in the one that is
    near zero. `scratch` has two rows as long as the state.
    """
    components, mean, stds = state.components, scratch[0], scratch[1]
    for index in range(len(components)):
        components[index].measured &= components[index].role < COSINE
    _zero_unmeasured_tones(state, believed, mean, stds)
    for index in range(len(components)):
        if components[index].role == COSINE:
            components[index].measured = components[index + 1].measured = stds[index] + stds[index + 1] > 0
    _zero_unmeasured_tones(state, believed, mean, stds)


@inner
def _zero_unmeasured_tones(state: State, believed: State, mean: Floats, stds: Floats) -> None:
    copy_state(state, believed)
    for index in range(len(mean)):
        own = state.components[index]
        mean[index], stds[index] = own.value, own.prior_std * (own.role >= COSINE and not own.measured)
    zero_insignificant(mean, believed.covariance, stds, mean[:0])
    for index in range(len(mean)):
        believed.components[index].value = mean[index]


@inner
def _factor(state: State, places: Ints, band: Floats) -> None:
    """Write the Cholesky factor of the covariance of the components at `places`."""
    for row in range(len(places)):
        for column in range(row + 1):
            band[row, column - row - 1] = state.covariance[places[row], places[column]]
    cholesky(band)


@compiled
def inverse_factor(state: State, places: Ints) -> Floats:
    """By columns, the inverse of that factor: the root of those components' information."""
    count = len(places)
    inverse, factor = np.zeros((count, count)), np.empty((count, count))
    for place in range(count):
        inverse[place, place] = 1.0
    _factor(state, places, factor)
    whiten(factor, inverse, 0)
    return inverse


@compiled
def update(state: State, places: Ints, mean: Floats, covariance: Floats) -> None:
    """Take the posterior (m, S) of the components at `places`, which are the last of `mean` and `covariance`.

    With K = P[:, places]·P[places, places]⁻¹: x ← x + K·(m − x[places]), P ← P − K·P[places] + K·S·Kᵀ.
    """
    components, whole = state
    size, count, first = len(components), len(places), len(mean) - len(places)
    # Whitened, the measured components' prior is the identity. `ties` holds each component's covariance with
    # them, then the change of their mean, and then S.
    factor, ties = np.empty((count, count)), np.empty((size + 1 + count, count))
    _factor(state, places, factor)
    slots, before, spread = np.empty(size, np.int64), np.empty(size), np.empty((size, count))
    for index in range(size):
        slots[index], before[index] = -1, whole[index, index]
    for place in range(count):
        slots[places[place]] = place
        ties[size, place] = mean[first + place] - components[places[place]].value
        for index in range(size):
            ties[index, place] = whole[index, places[place]]
        for other in range(count):
            ties[size + 1 + other, place] = covariance[first + other, first + place]
    whiten(factor, ties, 0)
    after = ties[size + 1 :]
    for place in range(count):
        for other in range(place):
            after[place, other], after[other, place] = after[other, place], after[place, other]
    whiten(factor, after, 0)
    for index in range(size):
        for place in range(count):
            spread[index, place] = inner_product(ties, index, after, place)
        for other in range(index + 1):
            total = inner_product(spread, index, ties, other)
            # The prior cancels exactly for a measured component, where rounding could swamp the posterior.
            if slots[index] < 0 and slots[other] < 0:
                total += whole[index, other] - inner_product(ties, index, ties, other)
            whole[index, other] = whole[other, index] = total
        whole[index, index] = max(whole[index, index], 1e-13 * before[index] * (slots[index] < 0))
    inverse = inverse_factor(state, places)
    for index in range(size):
        own, step = components[index], inner_product(ties, index, ties, size)
        own.value += step
        learned, place = before[index] - whole[index, index], slots[index]
        # A window that barely sees a component, such as hum in a microsecond, must not wear it away.
        if (own.role < COSINE or place >= 0) and learned > 1e-6 * before[index]:
            _adapt_forgetting(own, step / math.sqrt(learned))
            if place >= 0:
                alone = 1 / inner_product(inverse, place, inverse, place)
            else:
                alone = max(before[index] - inner_product(ties, index, ties, index), 0.0)
            if whole[index, index] < own.prior_std**2:
                whole[index, index] += components[index - (own.role == RATE)].forgetting * alone


@inner
def _adapt_forgetting(own: Component, correction: float) -> None:
    """Corrections are independent and of variance 1 if the component is followed as fast as it moves."""
    correction = min(max(correction, -3.0), 3.0)
    gradient = correction * own.trend * math.sqrt(2 * TREND_WINDOWS) - SETTLING
    own.forgetting = min(
        max(own.forgetting * math.exp(ADAPTATION * gradient), LEAST_FORGETTING), MOST_FORGETTING
    )
    own.trend += (correction - own.trend) / TREND_WINDOWS
