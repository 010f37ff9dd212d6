"""The nuisance state's columns B: what its components x add to the rows, y = B·x + events + noise."""

import math
from typing import NamedTuple

import numpy as np

from temloop.decoder.arithmetic.kalman import COSINE, OFFSET, RATE, SINE, SWING, State, inverse_factor
from temloop.equations.hum import tone_share, turn
from temloop.equations.responses import Responses
from temloop.equations.rows import Rows
from temloop.model.compiled import compiled
from temloop.model.records import Floats, Ints

# At first, the scale and the offsets may drift by their prior deviation in this many cores.
DRIFT_IN_CORES = 300.0


class Regressors(NamedTuple):
    places: Ints  # of the components that are fitted
    mean: Floats
    prior: Floats  # by columns, the inverse of their covariance's Cholesky factor
    # One for each, and last the variance that an error of the mains frequency or of a rate adds to each row.
    # The scale's column depends on the events, so `weigh` makes it.
    columns: Floats


@compiled
def regressors_of(responses: Responses, rows: Rows, now: float, state: State, every_tone: bool) -> Regressors:
    """For the state at the time `now`, with the tones that are measured, or with all."""
    components, covariance = state
    places, count = np.empty(len(components), np.int64), 0
    for index in range(len(components)):
        if components[index].measured or (every_tone and components[index].role >= COSINE):
            places[count] = index
            count += 1
    places, mean, columns = places[:count], np.empty(count), np.zeros((count + 1, len(rows)))
    for column in range(count):
        mean[column] = components[places[column]].value
    for index in range(len(rows)):
        row, mains, first, last = rows[index], -1, 0j, 0j
        for column in range(1, count):
            own = components[places[column]]
            if own.channel != row.channel:
                continue
            if own.role == OFFSET:
                columns[column, index] = row.exposure
            elif own.role == SWING:
                columns[column, index] = math.copysign(row.level, -row.end_slope)
            elif own.role == RATE:
                # A leak weights a long row towards its end. Further back, the rate was another.
                lever = row.end - min((row.end - row.start) / 2, row.exposure) - now
                columns[column, index] = row.exposure * lever
                change = (own.value**2 + covariance[places[column], places[column]]) * lever**2
                columns[count, index] += (
                    change * (row.exposure * lever / (DRIFT_IN_CORES * responses.core)) ** 2
                )
            else:
                driver = components[own.driver]
                if mains != own.driver:
                    mains = own.driver
                    first = turn(driver.phase + driver.value * (row.start - now))
                    last = turn(driver.phase + driver.value * (row.end - now))
                at_start, at_end = first, last
                for _ in range(own.harmonic - 1):
                    at_start, at_end = at_start * first, at_end * last
                rate = own.harmonic * driver.value
                share = tone_share(row, responses.channels[row.channel].leak, rate, at_start, at_end)
                columns[column, index] = share.imag if own.role == SINE else share.real
                if row.integrates and not row.assumed:
                    theta = min((own.harmonic * (row.start - now)) ** 2 * covariance[mains, mains], 2.0)
                    columns[count, index] += theta * (own.value * min(1 / rate, row.exposure)) ** 2
    return Regressors(places, mean, inverse_factor(state, places), columns)
