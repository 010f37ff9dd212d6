"""Find how finely a list of times was measured, from the times alone.

Two things blur a time: the clock that stamped it, and the digits it was printed with. Only intervals of
different lengths count as evidence of either, because an exact encoder at rest also fires evenly.
"""

import math

import numpy as np

from temloop.model.records import Floats

FULL_DIGITS = 15  # spreadsheets keep this many; such times count as exact
MIN_LENGTHS = 12  # different interval lengths that a coarse tick needs
MIN_LENGTHS_IF_FINE = 3
FINE = 1e-3  # a step this far below the typical interval can't do much harm
MIN_TICKS_PER_INTERVAL = 2  # below this, the "grid" is the spikes' own rhythm
MIN_GRID_STEPS = 5  # a rounded grid shows only if it spans this many printed steps
FALSE_GRID_CHANCE = 1e-4
MAX_CANDIDATES = 1 << 16
COARSER = 1.1
SORTED_LENGTHS = 4096
BAND = 16  # the ratio of ticks searched at once
PROBES = 32  # lengths of each kind that candidate grids are tried on

_FLOAT_NOISE = 2 * float(np.finfo(float).eps)
_TIME_RANGE = (1e-100, 1e100)  # keeps powers of ten finite


def infer_tick(time: Floats, *, at_least: float = 0.0) -> float:
    """The resolution of ascending times: their grid, else their rounding, else 0 (exact, or can't tell).

    at_least: a resolution known from elsewhere. It stands unless the times show a clearly coarser one.
    """
    found = _find_tick(time, COARSER * at_least)
    return found if found > COARSER * at_least else at_least


def _find_tick(time: Floats, finest: float) -> float:
    magnitude = np.abs(time[time != 0])
    if len(magnitude) <= MIN_LENGTHS_IF_FINE or magnitude.max() > _TIME_RANGE[1]:
        return 0.0
    magnitude = np.maximum(magnitude, _TIME_RANGE[0])
    rounding = _printed_step(magnitude)
    blur = rounding or 10.0 ** (math.floor(math.log10(magnitude.max())) + 1 - FULL_DIGITS)
    noise = 2 * _FLOAT_NOISE * float(magnitude.max())
    intervals = np.sort(np.diff(time))
    intervals = intervals[intervals > blur / 2 + noise]
    if not len(intervals):
        return 0.0
    typical = float(intervals[len(intervals) // 2])
    lengths = intervals[np.diff(intervals, prepend=0) > blur / 2 + noise]
    if len(lengths) < MIN_LENGTHS:
        return rounding if len(lengths) >= MIN_LENGTHS_IF_FINE and rounding <= FINE * typical else 0.0

    tick = rounding
    if rounding:
        steps = int(np.gcd.reduce(np.rint(lengths / rounding).astype(np.int64)))
        if len(lengths) * math.log(max(steps, 1)) > -math.log(FALSE_GRID_CHANCE):
            tick = blur = steps * rounding
    tick = _rounded_grid(time, lengths, blur + noise, finest) or tick
    if tick > rounding and typical < MIN_TICKS_PER_INTERVAL * tick:
        return 0.0
    return float(f"{tick:.9g}")


def _on_steps(magnitude: Floats, step: Floats | float) -> bool:
    count = magnitude / step
    return bool((np.abs(count - np.rint(count)) <= _FLOAT_NOISE * count).all())


def _printed_step(magnitude: Floats) -> float:
    """The step of the last printed digit of the largest time, or 0 at full precision."""
    decade = 10.0 ** np.floor(np.log10(magnitude))
    for digits in range(1, FULL_DIGITS):
        last = 10.0 ** (1 - digits)
        if _on_steps(magnitude[-PROBES:], decade[-PROBES:] * last) and _on_steps(magnitude, decade * last):
            step = float(decade.max()) * last
            # With fixed decimals, the few times past a power of ten may all end in 0 by chance.
            few = np.count_nonzero(decade == decade.max()) < MIN_LENGTHS_IF_FINE
            return float(f"{step / 10 if few and _on_steps(magnitude, step / 10) else step:.0e}")
    return 0.0


def _rounded_grid(time: Floats, lengths: Floats, blur: float, finest: float) -> float:
    """The coarsest grid that every time is within blur/2 of, or 0."""
    finest = max(finest, MIN_GRID_STEPS * blur)
    changes = np.sort(np.diff(lengths[:SORTED_LENGTHS]))
    changes = changes[changes > (MIN_GRID_STEPS - 2) * blur]
    spans = time[_spread(len(time))] - time[0]
    probes = sorted(
        [(change, 2 * blur) for change in changes[_spread(len(changes))].tolist()]
        + [
            (length, blur)
            for length in [*lengths[_spread(len(lengths))].tolist(), *spans[spans > 0].tolist()]
        ]
    )
    # Every fraction of a grid fits too, so look at the coarse ones first.
    grid, coarsest = 0.0, sum(probes[0])
    finest = max(finest, coarsest / MAX_CANDIDATES)
    while not grid and coarsest > finest:
        grid = _fit_grid(probes, max(coarsest / BAND, finest), coarsest)
        coarsest /= BAND
    if not grid:
        return 0.0
    counts = np.rint(lengths / grid)
    if np.abs(lengths - counts * grid).max() > 2 * blur:
        return 0.0
    evidence = min(len(np.unique(counts)), PROBES)
    log_chance = math.log((time[-1] - time[0]) / blur) + evidence * math.log(2 * blur / grid)
    return grid if evidence >= MIN_LENGTHS and log_chance < math.log(FALSE_GRID_CHANCE) else 0.0


def _fit_grid(probes: list[tuple[float, float]], finest: float, coarsest: float) -> float:
    """The coarsest tick in a range of which each probe, a length ± its error, is a multiple; or 0.

    Starting from the shortest, each probe narrows the ranges in which the tick can lie, so that the
    ticks in the next and longer one can be counted.
    """
    low, high = np.array([finest]), np.array([coarsest])
    for length, error in probes:
        fewest = np.maximum(np.ceil((length - error) / high), 1)
        choices = np.maximum(np.floor((length + error) / low) - fewest + 1, 0)
        # Ranges stand coarsest first, so it is the finest that are dropped when there are too many.
        ends = np.minimum(choices.cumsum(), MAX_CANDIDATES).astype(np.int64)
        if not ends[-1]:
            return 0.0
        starts = np.concatenate(([0], ends[:-1]))
        parent = np.arange(len(ends)).repeat(ends - starts)
        ticks = fewest[parent] + np.arange(len(parent)) - starts[parent]
        low = np.maximum(low[parent], (length - error) / ticks)
        high = np.minimum(high[parent], (length + error) / ticks)
    return float(low[0] + high[0]) / 2


def _spread(count: int) -> list[int]:
    """Indices below `count`: the first ones, then ever sparser up to the last."""
    sparse = np.geomspace(1, max(count, 1), PROBES).round().astype(int) - 1
    return sorted({*range(min(count, PROBES)), *sparse[sparse < count].tolist()})
