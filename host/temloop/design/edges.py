"""A first look at a recording: how fast its events rise, and where they plainly are. Times are in samples."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import ndimage, signal, stats

from temloop.model.errors import InputError
from temloop.model.records import Floats, Ints

DEVIATIONS_A_MEDIAN = 1.4826
# A Gaussian's width at half height in deviations, and the least deviation in samples that gives a slope.
HALF_HEIGHT, LEAST_SMOOTHING = 2.3548, 0.6
# In deviations of the slope: the steepest edge is clear at the first, and any edge counts at the second.
CLEAR, SIGNIFICANT = 12.0, 5.0
# Only edges of at least this share of the usual one are taken: smaller ones may be parts of a pulse.
PLAIN = 0.45
# In rise times: two edges are one event within the first, and the baseline is the median over the second.
SAME_EVENT, BASELINE = 2.5, 60
LOBES = 3 * SAME_EVENT
# What most of so many stretches show is the signal, and what one shows may be an artefact. Each must
# be this many times longer than the smoothing.
STRETCHES, STRETCH_IN_WIDTHS = 8, 50
# Noise has no skew. Pulses that leave no quiet between them have at least this much.
SKEWED = 0.5


@dataclass(frozen=True, eq=False)
class Edges:
    """Where each event is steepest.

    rise: how long the steepest edges last, smoothed until they are clear. own_rise: without that smoothing.
    """

    places: Ints
    rise: float
    own_rise: float


def find_edges(value: Floats, *, steps: bool) -> Edges:
    """Fails if nothing stands out of the noise."""
    rise, smoothing, way = _rise_time(value)
    slope = slope_of(value, rise / 3)
    least = SIGNIFICANT * (_noise_under(slope) if way else deviation(slope))
    places = signal.find_peaks(way * slope if way and not steps else np.abs(slope), height=least)[0]
    if not (steps or way):
        # An edge that leads away from the largest swing near it ends a pulse, or is a lesser lobe's.
        level = above_baseline(value, rise)
        near = 2 * math.ceil(SAME_EVENT * rise) + 1
        swing = ndimage.maximum_filter1d(level, near) + ndimage.minimum_filter1d(level, near)
        places = places[swing[places] * slope[places] > 0]
    heights = np.zeros(len(value))
    heights[places] = np.abs(slope[places])
    places, least = signal.find_peaks(heights, distance=max(SAME_EVENT * rise, 1))[0], math.inf
    if not len(places):
        raise InputError("has edges, but none that leads away from its baseline: try --kind steps")
    # From the few largest down, for as long as the usual size falls.
    lower = PLAIN * np.sort(heights[places])[-min(3, len(places))]
    while lower < least:
        least, lower = lower, PLAIN * float(np.median(heights[places][heights[places] >= lower]))
    places = places[heights[places] >= least]
    # An edge that follows most pulses closely is a part of them.
    close = min(LOBES * rise, np.quantile(np.append(np.diff(places), len(value)), 0.9) / 2)
    if not steps and (np.diff(places) < close).sum() > max(len(places) / 3, 2):
        places = signal.find_peaks(heights, height=least, distance=max(close, 1))[0]
    added = HALF_HEIGHT**2 * (smoothing**2 - LEAST_SMOOTHING**2)
    return Edges(places, rise, math.sqrt(max(rise**2 - added, 0.0)))


def above_baseline(value: Floats, rise: float) -> Floats:
    baseline = _running_median(value, BASELINE * math.ceil(rise))
    return np.asarray(ndimage.gaussian_filter1d(value, rise / 3) - baseline)


def slope_of(value: Floats, width: float) -> Floats:
    return np.asarray(ndimage.gaussian_filter1d(value, max(width, LEAST_SMOOTHING), order=1, mode="nearest"))


def deviation(values: Floats) -> float:
    """Of their quiet part; but at least a millionth of the largest, as a clean recording has no noise."""
    spread = DEVIATIONS_A_MEDIAN * np.median(np.abs(values - np.median(values)))
    return float(max(spread, 1e-6 * np.abs(values).max()))


def _running_median(value: Floats, length: int) -> Floats:
    starts = np.arange(0, len(value), max(length // 4, 1))
    medians = [np.median(value[max(start - length // 2, 0) : start + length // 2 + 1]) for start in starts]
    return np.asarray(np.interp(np.arange(len(value)), starts, medians))


def _smoothings(value: Floats) -> Iterator[tuple[Floats, float, int]]:
    """The slope, ever smoother; over how many of its samples; and how many of the recording's each is."""
    width, every = LEAST_SMOOTHING, 1
    while width < len(value) / (4 * STRETCHES) and np.ptp(value):
        yield slope_of(value, width), width, every
        width *= 1.5
        if width > 8:
            value, width, every = (
                value[: len(value) // 2 * 2].reshape(-1, 2).mean(axis=1),
                width / 2,
                2 * every,
            )


def _steepest_width(stretches: list[Floats]) -> float:
    widths = []
    for slope in (np.pad(np.abs(each), 1) for each in stretches):
        places = signal.find_peaks(slope, height=slope.max() / 2, prominence=slope.max() / 4)[0]
        widths += signal.peak_widths(slope, places[slope[places] > 0.8 * slope.max()])[0].tolist()
    return float(np.median(widths))


def _noise_under(slope: Floats) -> float:
    """The slope's deviation, were it that of the noise which its quickest wiggles show."""
    return min(deviation(slope), deviation(np.diff(slope, 3)))


def _rise_time(value: Floats) -> tuple[float, float, int]:
    """The width at half height of the steepest edges' slope, and the least smoothing that makes them clear.

    Events are sought that come often with quiet between them; then with none; and then that are rare. With
    no quiet there is no baseline to lead away from, so the way in which those all lead comes too, or else 0.
    """
    slopes = list(_smoothings(value))
    for count, dense in ((STRETCHES, False), (STRETCHES, True), (1, False)):
        for slope, width, every in slopes:
            stretches, noise = (
                np.array_split(slope, count),
                _noise_under(slope) if dense else deviation(slope),
            )
            if count > 1 and len(stretches[0]) < STRETCH_IN_WIDTHS * width:
                break
            way = _skew(stretches) if dense else 0
            if np.median([np.abs(each).max() for each in stretches]) > CLEAR * noise and (way or not dense):
                return every * _steepest_width(stretches), every * width, way
    raise InputError("has no events that stand out of its noise. If it is a waveform, try --kind bandlimited")


def _skew(stretches: list[Floats]) -> int:
    """1 if rises are quicker than falls, or else peaks sharper than troughs; −1 if the reverse; or 0."""
    for skews in (
        [stats.skew(each) for each in stretches],
        [-stats.skew(np.diff(each)) for each in stretches],
    ):
        if abs(usual := np.median(skews)) > max(SKEWED, stats.iqr(skews)):
            return int(np.sign(usual))
    return 0
