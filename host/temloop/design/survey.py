"""Find the events in a recording, their shape, and the noise that is left. Times are counted in samples."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import ndimage, optimize, signal, sparse
from scipy.sparse.linalg import spsolve

from temloop.model.errors import InputError
from temloop.model.records import Floats, Ints

LEAST_SAMPLES = 64
DEVIATIONS_A_MEDIAN = 1.4826
# In deviations of the slope: the steepest edge is clear at the first, and any edge counts at the second.
CLEAR, SIGNIFICANT = 12.0, 5.0
# An edge under this share of the usual one is a part of a pulse, or of what lies between pulses.
MINOR = 0.3
# In rise times: two edges are one event within the first, and the baseline is the median over the second.
SAME_EVENT, BASELINE = 2.5, 60
LOBES = 3 * SAME_EVENT
# The shape is sought this many rise times before an edge and after it. It ends below a share of its peak.
BEFORE, AFTER, FAINT = 8, 48, 0.08
# It then fades out over this share of its length again.
FADE = 0.5
# A tail is averaged over this share of its distance from the peak.
TAIL_SMOOTHING = 0.25
MOST_LEARNED, MOST_KNOTS, ROUNDS = 400, 240, 4


@dataclass(frozen=True, eq=False)
class Edges:
    """Where each event is steepest. `rise` is how long the steepest edge lasts."""

    places: Ints
    rise: float


@dataclass(frozen=True, eq=False)
class Survey:
    """`shape` has a peak of 1, and `places` are those of each event's peak.

    variation: the share by which a typical pulse differs from the shape, beyond the noise.
    noise, wander: the deviations of white noise in one sample, and of the baseline's step to the next.
    """

    baseline: float
    rise: float
    places: Floats
    sizes: Floats
    shape: Floats
    variation: float
    noise: float
    wander: float


def find_edges(value: Floats, *, steps: bool) -> Edges:
    """Fails if nothing stands out of the noise."""
    if len(value) < LEAST_SAMPLES:
        raise InputError(f"has {len(value)} samples, too few to learn from: {LEAST_SAMPLES} is the least")
    rise = _rise_time(value)
    slope, reach = _slope(value, rise / 3), math.ceil(rise)
    places = signal.find_peaks(np.abs(slope), height=SIGNIFICANT * _deviation(slope))[0]
    if not steps:
        # An edge that leads away from the largest swing near it ends a pulse, or is a lesser lobe's.
        level = ndimage.gaussian_filter1d(value, rise / 3) - _running_median(value, BASELINE * reach)
        near = 2 * math.ceil(SAME_EVENT * rise) + 1
        swing = ndimage.maximum_filter1d(level, near) + ndimage.minimum_filter1d(level, near)
        places = places[swing[places] * slope[places] > 0]
    heights = np.zeros(len(value))
    heights[places] = np.abs(slope[places])
    places, least = signal.find_peaks(heights, distance=max(SAME_EVENT * rise, 1))[0], math.inf
    if not len(places):
        raise InputError("has edges, but none that leads away from its baseline: try --kind steps")
    # From the few largest down, for as long as the usual size falls.
    lower = MINOR * np.sort(heights[places])[-min(3, len(places))]
    while lower < least:
        least, lower = lower, MINOR * float(np.median(heights[places][heights[places] >= lower]))
    places = places[heights[places] >= least]
    # An edge that follows most pulses closely is a part of them.
    if not steps and (np.diff(places) < LOBES * rise).sum() > max(len(places) / 3, 2):
        places = signal.find_peaks(heights, height=least, distance=LOBES * rise)[0]
    return Edges(places, rise)


def survey_pulses(value: Floats) -> Survey:
    edges = find_edges(value, steps=False)
    rise = edges.rise
    slope = _slope(value, rise / 3)
    places, sizes = _tops(slope, edges.places), slope[edges.places] / np.abs(slope[edges.places]).max()
    spacing = float(np.quantile(np.diff(places), 0.75)) if len(places) > 1 else len(value)
    lags = np.arange(
        -math.ceil(min(BEFORE * rise, spacing / 3)), math.ceil(min(AFTER * rise, spacing * 2 / 3)) + 1
    )
    memory = 2.0 * rise
    for _ in range(ROUNDS):
        shape = _fit_shape(value, places[:MOST_LEARNED], sizes[:MOST_LEARNED], lags, memory)
        sizes = _least_squares(value, _copies(len(value), places, lags, shape), memory)
        # A minor edge just beside a pulse is a lobe of it.
        gaps = np.diff(places, prepend=-np.inf, append=np.inf)
        alone = np.minimum(gaps[1:], gaps[:-1]) > LOBES * rise
        kept = alone | (np.abs(sizes) > MINOR * np.median(np.abs(sizes)))
        places, sizes = _aligned(slope, places[kept], sizes[kept], lags, shape, rise)
    shape = _fit_shape(value, places[:MOST_LEARNED], sizes[:MOST_LEARNED], lags, memory)
    lags, shape = _trimmed(lags, _smoothed(shape, rise), rise)
    copies = _copies(len(value), places, lags, shape)
    sizes = _least_squares(value, copies, memory)
    left = value - copies @ sizes
    rough, pulses = _slope(left, rise / 3), _slope(copies @ sizes, rise / 3)
    near = np.clip(
        places.round().astype(int)[:, None] + np.arange(-math.ceil(2 * rise), math.ceil(2 * rise) + 1),
        0,
        len(value) - 1,
    )
    excess = (np.mean(rough[near] ** 2, axis=1) - _deviation(rough) ** 2) / np.mean(pulses[near] ** 2, axis=1)
    variation = math.sqrt(max(float(np.median(excess)), 0.0))
    peaks = places + lags[shape.argmax()]
    return Survey(
        float(np.median(left)), rise, peaks, sizes, shape, variation, *_noises(left, rise, len(shape))
    )


def survey_steps(value: Floats) -> Survey:
    edges = find_edges(value, steps=True)
    reach = math.ceil(2 * edges.rise)
    ends = np.clip(edges.places[:, None] + [-reach, reach], 0, len(value) - 1)
    smooth = ndimage.gaussian_filter1d(value, edges.rise / 2)
    sizes, changes = np.diff(smooth[ends])[:, 0], np.diff(value)
    for first, last in ends:
        changes[first:last] = 0
    noises = _noises(np.cumsum(changes), edges.rise, 8 * reach)
    return Survey(float(smooth[0]), edges.rise, edges.places.astype(float), sizes, np.ones(1), 0.0, *noises)


def _slope(value: Floats, width: float) -> Floats:
    return np.asarray(ndimage.gaussian_filter1d(value, max(width, 0.6), order=1, mode="nearest"))


def _deviation(values: Floats) -> float:
    """Of their quiet part; but at least a millionth of the largest, as a clean recording has no noise."""
    spread = DEVIATIONS_A_MEDIAN * np.median(np.abs(values - np.median(values)))
    return float(max(spread, 1e-6 * np.abs(values).max()))


def _running_median(value: Floats, length: int) -> Floats:
    starts = np.arange(0, len(value), max(length // 4, 1))
    medians = [np.median(value[max(start - length // 2, 0) : start + length // 2 + 1]) for start in starts]
    return np.asarray(np.interp(np.arange(len(value)), starts, medians))


def _rise_time(value: Floats) -> float:
    """The width at half height of the steepest few edges' slope, smoothed as little as makes them clear."""
    width = 0.6
    while width < len(value) / 16 and np.ptp(value):
        slope = np.abs(signed := _slope(value, width))
        if slope.max() > CLEAR * _deviation(signed):
            places = signal.find_peaks(np.pad(slope, 1), height=slope.max() / 2, prominence=slope.max() / 4)[
                0
            ]
            return float(np.median(signal.peak_widths(np.pad(slope, 1), places)[0]))
        width *= 1.5
    raise InputError("has no events that stand out of its noise. If it is a waveform, try --kind bandlimited")


def _copies(count: int, places: Floats, lags: Ints, shape: Floats) -> sparse.csc_array:
    """A column for each event."""
    rows = np.floor(places)[:, None].astype(int) + np.arange(lags[0], lags[-1] + 1).astype(int)
    values, inside = np.interp(rows - places[:, None], lags, shape, 0, 0), (rows >= 0) & (rows < count)
    return sparse.csc_array((values[inside], (rows[inside], np.nonzero(inside)[0])), (count, len(places)))


def _fit_shape(value: Floats, places: Floats, sizes: Floats, lags: Ints, memory: float) -> Floats:
    """All pulses at once, so that those that overlap count too."""
    value, step = value[: int(places[-1] + lags[-1]) + 1], math.ceil(len(lags) / MOST_KNOTS)
    rows = np.floor(places)[:, None].astype(int) + lags[1:]
    knots, inside = (rows - places[:, None] - lags[0]) / step, (rows >= 0) & (rows < len(value))
    lower, weights = np.floor(knots).astype(int)[inside], np.broadcast_to(sizes[:, None], rows.shape)[inside]
    share, size = knots[inside] - lower, (len(value), len(lags) // step + 2)
    columns = sparse.csc_array((weights * (1 - share), (rows[inside], lower)), size)
    columns += sparse.csc_array((weights * share, (rows[inside], lower + 1)), size)
    # The level is free to step at the shape's end, where a long tail is cut off.
    changes = _least_squares(value, columns, memory, ends=np.floor(places + lags[-1]).astype(int))
    shape = np.interp(lags, lags[0] + step * np.arange(len(changes)), changes)
    shape -= np.median(shape[: max(int(-lags[0]) // 2, 1)])
    return np.asarray(shape / shape[np.abs(shape).argmax()])


def _aligned(
    slope: Floats, places: Floats, sizes: Floats, lags: Ints, shape: Floats, rise: float
) -> tuple[Floats, Floats]:
    """Each event moved to where the shape matches it best, if they disagree on where its edge is.

    A long edge has no one steepest point. A short one has, and neighbours disturb that less than a match.
    """
    match = signal.correlate(slope, _slope(shape, rise / 3))
    reach = math.ceil(SAME_EVENT * rise)
    near = np.clip(
        places.round().astype(int)[:, None] + np.arange(-reach, reach + 1) + lags[-1], 1, len(match) - 2
    )
    best = near[np.arange(len(near)), (match[near] * np.sign(sizes)[:, None]).argmax(axis=1)]
    if np.ptp(np.quantile(best - places, [0.1, 0.9])) < rise:
        return places, sizes
    best, first = np.unique(best, return_index=True)
    return np.clip(_tops(match, best) - lags[-1], 0, len(slope) - 1), sizes[first]


def _tops(curve: Floats, places: Ints) -> Floats:
    """Of the parabola through each place and its neighbours."""
    below, at, above = (curve[np.clip(places + side, 0, len(curve) - 1)] for side in (-1, 0, 1))
    return np.asarray(places + np.clip((below - above) / (2 * (below + above) - 4 * at + 1e-300), -0.5, 0.5))


def _least_squares(
    value: Floats, columns: sparse.csc_array, memory: float, ends: Ints | None = None
) -> Floats:
    """On changes over `memory` samples, which the baseline's wander hardly touches. None may span `ends`."""
    lag, count = min(math.ceil(memory), len(value) - 1), len(value)
    spans = np.zeros(count - lag, bool)
    for end in () if ends is None else ends:
        spans[max(end - lag, 0) : end + 2] = True
    differences = (
        sparse.eye_array(count - lag, count, k=lag) - sparse.eye_array(count - lag, count)
    ).tocsr()[~spans]
    changes = differences @ columns
    normal = (changes.T @ changes).tocsc()
    ridge = 1e-6 * normal.diagonal().max() * sparse.eye_array(normal.shape[0])
    return np.atleast_1d(spsolve((normal + ridge).tocsc(), changes.T @ (differences @ value)))


def _smoothed(shape: Floats, rise: float) -> Floats:
    """More so the further from the peak. A tail is slow, and its wiggles are noise that no kernel follows."""
    places = np.arange(len(shape))
    widths = TAIL_SMOOTHING * np.maximum(np.abs(places - shape.argmax()) - SAME_EVENT * rise, 1e-3)
    return np.array(
        [
            np.average(shape, weights=np.exp(-0.5 * ((places - at) / width) ** 2))
            for at, width in enumerate(widths)
        ]
    )


def _trimmed(lags: Ints, shape: Floats, rise: float) -> tuple[Ints, Floats]:
    """Up to where it stays faint for longer than an edge lasts, on each side; and faded to 0 from there."""
    peak, loud = int(shape.argmax()), np.flatnonzero(np.abs(shape) > FAINT)
    run = next(each for each in np.split(loud, np.flatnonzero(np.diff(loud) > 2 * rise) + 1) if peak in each)
    rooms = [max(FADE * abs(peak - end), rise) for end in run[[0, -1]]]
    first, last = max(math.floor(run[0] - rooms[0]), 0), min(math.ceil(run[-1] + rooms[1]), len(shape) - 1)
    corners = first, min(first + rooms[0], peak), max(last - rooms[1], peak), last
    fade = np.sin(np.pi / 2 * np.interp(np.arange(first, last + 1), corners, [0, 1, 1, 0])) ** 2
    return lags[first : last + 1], shape[first : last + 1] * fade


def _noises(left: Floats, rise: float, length: int) -> tuple[float, float]:
    """The white noise and the random walk whose spectrum is nearest, in a pulse's own band."""
    frequencies, density = signal.welch(left, nperseg=min(4 * length, len(left)), detrend="linear")
    band = (frequencies > 0) & (frequencies <= max(1 / (2 * rise), frequencies[min(3, len(frequencies) - 1)]))
    density = density[band] + 2 * (1e-4 * np.ptp(left)) ** 2 + 1e-300
    parts = np.column_stack([np.full(band.sum(), 2.0), 2 / (2 * np.pi * frequencies[band]) ** 2])
    expected = density
    for _ in range(5):
        powers = optimize.nnls(parts / expected[:, None], density / expected)[0]
        expected = parts @ powers
    return math.sqrt(powers[0]), math.sqrt(powers[1])
