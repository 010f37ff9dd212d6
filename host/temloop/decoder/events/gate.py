"""The plain loop's gate: a window passes only if the decisions would keep its first fit, with no doubt."""

from temloop.decoder.arithmetic.plain import Gate
from temloop.decoder.events.assumptions import ENOUGH, EVENT_COST, FITS, Assumptions
from temloop.decoder.events.history import History
from temloop.decoder.events.judge import BENT_BY_EARLIER, MOST_SCALE, MOST_TIME_STD_IN_CORES
from temloop.decoder.events.search import SURELY_NEEDED
from temloop.decoder.statuses import LEAST_FREEDOM

# Looking for hum that is absent fits twenty more columns, so after the first windows one in so many does.
LOOK_EVERY = 8
# Beside one event, a fit gains what the scan promises. Half a step off, that shows cos²(½) of a peak.
LEAST_SHOWN = 0.75


def gate_for(assumed: Assumptions, history: History, windows: int) -> Gate:
    core = assumed.responses.core
    return Gate(
        enough=ENOUGH,
        fits=FITS,
        least_gain=LEAST_SHOWN * EVENT_COST,
        sign=assumed.sign,
        least_amplitude=max(assumed.least_amplitude, assumed.background),
        least_significance=SURELY_NEEDED,
        most_time_variance=(MOST_TIME_STD_IN_CORES * core) ** 2,
        least_rows=2 + LEAST_FREEDOM,
        most_scale=MOST_SCALE,
        doubted=history.doubted,
        not_before=history.misfit_until + BENT_BY_EARLIER * core,
        look_until=history.looks_for_hum_until(windows),
        look_every=LOOK_EVERY,
    )
