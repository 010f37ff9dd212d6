"""The slow state, as a Kalman filter: the kernel's time scale, and each channel's offset and hum.

The scale and the offsets each have a rate, so a steady drift is followed with no lag. Hum is a cosine and a
sine for each harmonic of both mains frequencies, in a frame that turns at the frequency found so far.
How fast each part may wander is learned: it forgets faster while its corrections keep one sign.
"""

import math
from typing import NamedTuple, Protocol

import numpy as np

from temloop.equations.algebra import cholesky, dot, whiten
from temloop.equations.hum import MAINS, MAINS_STD, harmonics
from temloop.model.compiled import ZERO, compiled, lean
from temloop.model.machine import Machine
from temloop.model.records import Floats, Ints, Mask
from temloop.model.table import Table, blank, record_type

SCALE, OFFSET, RATE, FREQUENCY, COSINE, SINE = range(6)

# The prior deviations at a stream's start. Capacitors move about 0.3 % in 10 °C. Offset and hum are in the
# output that would reach the level in one core: a board with much more of either fires with no input.
SCALE_SPREAD, OFFSET_SPREAD = 3e-3, 0.1
# At first, either may drift by its spread in this many cores.
DRIFT_IN_CORES = 300.0
# A state that has jumped, or gone long unseen, is this many spreads wide.
WIDEST = 3.0
# The share of its precision that a part loses at each window. At the least, it costs 1 % of one window's.
LEAST_FORGETTING, MOST_FORGETTING = 1 / 128, 0.5
# The windows over which corrections are averaged, and the gain of the forgetting's stochastic gradient.
TREND_WINDOWS, ADAPTATION = 8.0, 0.1
# With no trend, the gradient is noise of deviation 1. This steady pull keeps it from wandering up.
SETTLING = 0.15
# The prior odds that a part is as calibrated. Of some twenty, a real board has two or three astray.
ODDS_OF_REST = 10.0


class Part(Protocol):
    """One number of the state. A FREQUENCY is in rad/s."""

    value: float
    rest: float  # its value as calibrated
    spread: float
    forgetting: float
    trend: float  # the mean of its last corrections, each in its own deviations
    phase: float  # of a FREQUENCY's frame
    role: int
    driver: int  # the place of its RATE or FREQUENCY
    channel: int
    harmonic: int
    present: bool  # of a tone: whether it was clearly there when last looked for


PART = record_type(Part)


class Slow(NamedTuple):
    """The scale comes first, and a SINE follows its COSINE."""

    parts: Table[Part]
    covariance: Floats


def as_calibrated(machine: Machine, core: float) -> Slow:
    listed: list[dict[str, float]] = []

    def add(role: int, spread: float, **others: float) -> int:
        listed.append({"role": role, "spread": spread} | others)
        return len(listed) - 1

    def add_drifting(role: int, spread: float, channel: int = 0) -> None:
        add(role, spread, channel=channel, driver=len(listed) + 1)
        add(RATE, spread / (DRIFT_IN_CORES * core), channel=channel)

    add_drifting(SCALE, SCALE_SPREAD)
    triggers = [channel.trigger for channel in machine.channels]
    spreads = [OFFSET_SPREAD * each.level / (core if each.spans else 1.0) for each in triggers]
    for channel, spread in enumerate(spreads):
        add_drifting(OFFSET, spread, channel)
    for mains in (each for each in MAINS if harmonics(each, core)):
        driver = add(FREQUENCY, 2 * math.pi * MAINS_STD, rest=2 * math.pi * mains)
        for channel, spread in enumerate(spreads):
            for harmonic in harmonics(mains, core):
                for role in (COSINE, SINE):
                    add(role, spread / harmonic, channel=channel, harmonic=harmonic, driver=driver)
    parts = blank(len(listed), PART)
    for index, values in enumerate(listed):
        for name, value in values.items():
            parts[name][index] = value
    slow = Slow(parts, np.empty((len(parts), len(parts))))
    start_afresh(slow)
    return slow


@lean
def start_afresh(slow: Slow) -> None:
    for index in range(len(slow.parts)):
        part = slow.parts[index]
        part.value, part.forgetting, part.trend, part.present = part.rest, LEAST_FORGETTING, 0.0, False
        for other in range(len(slow.parts)):
            slow.covariance[index, other] = part.spread**2 * (other == index)


@lean
def wait(slow: Slow, seconds: float) -> None:
    """Move the state on in time."""
    parts, covariance = slow
    for index in range(len(parts)):
        part = parts[index]
        if part.role == FREQUENCY:
            part.phase = (part.phase + part.value * seconds) % (2 * math.pi)
        if part.role == RATE or part.role == FREQUENCY:
            continue
        driver, gain, blur = part.driver, seconds, 0.0
        if part.role >= COSINE:
            other = index + 1 if part.role == COSINE else index - 1
            power = part.value**2 + parts[other].value ** 2
            turned = (part.harmonic * seconds) ** 2 * covariance[driver, driver]
            # A tone within its own noise tells nothing of the frequency, nor does one whose phase is lost.
            tells = power > 9 * (covariance[index, index] + covariance[other, other]) and turned < 1
            gain = part.harmonic * seconds * parts[other].value * (other - index) if tells else 0.0
            blur = power * (turned**2 / 4 if tells else min(turned, 1.0))
        if gain:
            for each in range(len(parts)):
                covariance[index, each] += gain * covariance[driver, each]
            for each in range(len(parts)):
                covariance[each, index] += gain * covariance[each, driver]
        covariance[index, index] += blur
        if part.role < RATE and covariance[index, index] > (2 * WIDEST * part.spread) ** 2:
            _scale(covariance, index, 0.0)
            covariance[index, index] = (WIDEST * part.spread) ** 2
        elif part.role < RATE:
            part.value += gain * parts[driver].value


@lean
def _scale(covariance: Floats, index: int, factor: float) -> None:
    for each in range(len(covariance)):
        covariance[index, each] *= factor
        covariance[each, index] *= factor


@compiled
def reopened(slow: Slow) -> Slow:
    """The state, if it has just jumped."""
    covariance = slow.covariance.copy()
    for index in range(len(covariance)):
        part = slow.parts[index]
        if part.role != FREQUENCY:
            covariance[index, index] += (part.spread * (WIDEST if part.role < RATE else 1.0)) ** 2
    return Slow(slow.parts.copy(), covariance)


@compiled
def measured(slow: Slow, every_tone: bool) -> Ints:
    """The places of the scale, the offsets and their rates, and the tones that are present, or all."""
    places, count = np.empty(len(slow.parts), np.int64), 0
    for index in range(len(slow.parts)):
        role = slow.parts[index].role
        if (
            role < RATE
            or (role == RATE and index > 1)
            or (role >= COSINE and (every_tone or slow.parts[index].present))
        ):
            places[count] = index
            count += 1
    return places[:count]


@compiled
def prior_factor(slow: Slow, places: Ints) -> Floats:
    """The Cholesky factor of these parts' covariance."""
    band = np.zeros((len(places), len(places)))
    for row in range(len(places)):
        for column in range(row + 1):
            band[row, column - row - 1] = slow.covariance[places[row], places[column]]
    cholesky(band)
    return band


@compiled
def settle_at_rest(mean: Floats, covariance: Floats, spreads: Floats, doubts: Floats) -> Mask:
    """Set to zero, in place, each value that is likelier at rest than spread, and return which are not.

    Most boards have no hum and haven't drifted, and fitting what isn't there costs accuracy. Values with
    a spread of 0 are never set. `doubts` gets, for the first values, the variance that a wrong choice adds.
    """
    free, shares = np.ones(len(mean), np.bool_), np.empty(len(mean))
    while True:
        weakest, least = -1, math.inf
        for index in range(len(mean)):
            if free[index] and spreads[index] > 0 and mean[index] ** 2 < least * covariance[index, index]:
                weakest, least = index, mean[index] ** 2 / covariance[index, index]
        if weakest < 0:
            return free
        value, variance = mean[weakest], covariance[weakest, weakest]
        odds = ODDS_OF_REST * max(spreads[weakest] / math.sqrt(variance), 1.0) * math.exp(-least / 2)
        if odds < 1:
            # With one part astray, the others are as likely to be as not.
            for index in range(len(doubts)):
                doubts[index] *= (1 + ODDS_OF_REST) / 2
            return free
        free[weakest] = False
        for index in range(len(mean)):
            shares[index] = covariance[weakest, index] / variance
        for index in range(len(doubts)):
            doubts[index] += shares[index] ** 2 * (value**2 + variance) / (1 + odds)
        for index in range(len(mean)):
            mean[index] -= shares[index] * value
            if free[index]:
                share, floor = shares[index] * variance, 1e-14 * covariance[index, index]
                for each in range(len(mean)):
                    covariance[index, each] -= share * shares[each]
                covariance[index, index] = max(covariance[index, index], floor)


@compiled
def without_faint_hum(slow: Slow) -> tuple[Slow, Mask]:
    """The state if its doubtful tones are absent, and which parts remain."""
    parts, covariance = slow.parts.copy(), slow.covariance.copy()
    mean, spreads = np.empty(len(parts)), np.empty(len(parts))
    for index in range(len(parts)):
        mean[index], spreads[index] = parts[index].value, parts[index].spread * (parts[index].role >= COSINE)
    present = settle_at_rest(mean, covariance, spreads, mean[:0])
    for index in range(len(parts)):
        parts[index].value = mean[index]
    return Slow(parts, covariance), present


@compiled
def update(slow: Slow, places: Ints, mean: Floats, covariance: Floats) -> None:
    """Take a posterior of the parts at `places`, pass it on to the others, and forget a little."""
    parts, whole = slow
    count, factor = len(places), prior_factor(slow, places)
    # Whitened, the measured parts' prior is the identity, and `ties` is each part's covariance with them.
    ties, shift, after = np.empty((len(parts), count)), np.empty((1, count)), covariance.copy()
    for place in range(count):
        shift[0, place] = mean[place] - parts[places[place]].value
        for index in range(len(parts)):
            ties[index, place] = whole[index, places[place]]
    origin = ZERO
    whiten(factor, ties, origin)
    whiten(factor, shift, origin)
    whiten(factor, after, origin)
    after = after.T.copy()
    whiten(factor, after, origin)
    kept, before = np.empty((len(parts), count)), np.empty(len(parts))
    for index in range(len(parts)):
        before[index] = whole[index, index]
        for place in range(count):
            kept[index, place] = dot(ties, index, origin, after, place, origin, count)
    is_measured = np.zeros(len(parts), np.bool_)
    for place in places:
        is_measured[place] = True
    for index in range(len(parts)):
        for other in range(index + 1):
            # The prior cancels exactly for a measured part, where rounding could swamp the posterior.
            rest = 0.0
            if not (is_measured[index] or is_measured[other]):
                rest = whole[index, other] - dot(ties, index, origin, ties, other, origin, count)
            whole[index, other] = whole[other, index] = rest + dot(
                kept, index, origin, ties, other, origin, count
            )
    for index in range(len(parts)):
        part, step = parts[index], dot(ties, index, origin, shift, origin, origin, count)
        part.value += step
        if not is_measured[index]:
            whole[index, index] = max(whole[index, index], 1e-13 * before[index])
        learned = before[index] - whole[index, index]
        # A window that barely sees a part, such as hum in a microsecond, must not wear it away.
        if (is_measured[index] or part.role < COSINE) and learned > 1e-6 * before[index]:
            _forget(part, step / math.sqrt(learned))
            share = part.forgetting if part.role != RATE else parts[index - 1].forgetting
            _scale(whole, index, math.sqrt(1 + share) if whole[index, index] < part.spread**2 else 1.0)


@lean
def _forget(part: Part, correction: float) -> None:
    """Corrections are independent and of variance 1 if the part is followed as fast as it moves."""
    correction = min(max(correction, -3.0), 3.0)
    forgetting = part.forgetting * math.exp(
        ADAPTATION * (correction * part.trend * math.sqrt(2 * TREND_WINDOWS) - SETTLING)
    )
    part.forgetting = min(max(forgetting, LEAST_FORGETTING), MOST_FORGETTING)
    part.trend += (correction - part.trend) / TREND_WINDOWS
