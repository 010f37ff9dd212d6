"""Learn the shapes of a recording's pulses from where they are. Times are in samples."""

import math
from typing import NamedTuple

import numpy as np
from scipy import fft, sparse
from scipy.interpolate import BSpline
from scipy.sparse.linalg import spsolve

from temloop.design.edges import SAME_EVENT, deviation, slope_of
from temloop.model.records import Floats, Ints, Mask, Waveform
from temloop.model.score import rms
from temloop.model.signal import Pulse
from temloop.scenario.machine import MOST_PULSE_CORNERS
from temloop.scenario.recording import thinned

# Pulses whose slopes correlate this well, within so many rise times of their edges, are of one shape.
ALIKE, COMPARED, MOST_SHAPES = 0.94, 6, 4
# The shape is sought this many rise times before its peak and after it. It ends below a share of its peak.
BEFORE, AFTER, FAINT = 16, 48, 0.08
# It then fades out over this share of its length again.
FADE = 0.5
# A tail is averaged over this share of its distance from the last quick change.
TAIL_SMOOTHING = 0.25
# A spline has so many knots in a rise time, but one a sample at most. It is read at so many points a knot.
KNOTS_A_RISE, FINER = 3, 4


class Placed(NamedTuple):
    """Pulses, each with the number of its shape; or −1 if it has none of them."""

    places: Floats
    sizes: Floats
    shapes: Ints


def grouped(value: Floats, places: Ints, rise: float, *, least: float, most_noise: float) -> Placed:
    """Into shapes of at least so many, the commonest first. Each moves to where it matches the most typical.

    Noise makes like pulses correlate less. That is allowed for, up to this share of their energy.
    """
    slope, every = slope_of(value, rise / 3), max(int(rise / 6), 1)
    gaps = np.diff(places) if len(places) > 1 else len(value)
    reach = math.ceil(min(COMPARED * rise, float(np.median(gaps)) / 2) / every)
    lags, window = every * np.arange(-reach, reach + 1), np.hanning(2 * reach + 3)[1:-1]
    pieces = slope[np.clip(places[:, None] + lags, 0, len(value) - 1)] * window
    energy = np.sum(pieces**2, axis=1)
    noise = min(deviation(slope) ** 2 * (window @ window), most_noise * float(np.median(energy)))
    energy = np.maximum(energy - noise, energy / 2)
    spectra = fft.rfft(pieces, length := fft.next_fast_len(2 * len(lags), True))
    shifts, matches = np.zeros((2, len(places), len(places)))
    for index, spectrum in enumerate(spectra):
        products = np.roll(fft.irfft(spectra * spectrum.conj(), length), reach, axis=1)[:, : len(lags)]
        best = np.abs(products).argmax(axis=1)
        shifts[index], matches[index] = (
            every * (_tops(products, best) - reach),
            products[np.arange(len(best)), best],
        )
    likeness = np.abs(matches) / np.sqrt(np.outer(energy, energy))
    found = Placed(places.astype(float), np.ones(len(places)), np.full(len(places), -1))
    for number in range(MOST_SHAPES):
        free = found.shapes < 0
        typical = int((np.sum(np.maximum(likeness - ALIKE, 0) * free, axis=1) * free).argmax())
        members = free & (likeness[typical] > ALIKE)
        if members.sum() < least:
            break
        found.places[members] += shifts[typical, members]
        found.sizes[members], found.shapes[members] = matches[typical, members] / energy[typical], number
    return found


def learned(value: Floats, pulses: Placed, rise: float) -> list[Pulse]:
    """Each shape is a cubic spline. All are fitted at once, so pulses that overlap count too."""
    spacing = (
        float(np.quantile(np.diff(np.sort(pulses.places)), 0.75)) if len(pulses.places) > 1 else len(value)
    )
    first, last = -math.ceil(min(BEFORE * rise, spacing * 0.4)), math.ceil(min(AFTER * rise, spacing * 0.6))
    step = max(rise / KNOTS_A_RISE, 1.0)
    knots = first + step * np.arange(-3, (last - first) / step + 4)
    members = [pulses.shapes == number for number in range(pulses.shapes.max() + 1)]
    # Each shape's sizes have a unit of their own, and one ridge must suit them all.
    placed = ((pulses.places[each], pulses.sizes[each]) for each in members)
    columns = sparse.hstack([_copies(len(value), at, sizes / rms(sizes), knots) for at, sizes in placed])
    # The level is free to step at a shape's end, where a long tail is cut off, and at an odd pulse.
    free, odd = np.zeros(len(value), bool), SAME_EVENT * rise
    for place, shape in zip(pulses.places, pulses.shapes, strict=True):
        start, end = (knots[-4] - 2, knots[-4] + 2) if shape >= 0 else (-odd, 2 * odd)
        free[max(int(place + start), 0) : max(int(place + end), 0)] = True
    shapes, lags = [], np.arange(first, last - step - 2, step / FINER)
    for spline in _least_squares(value, columns.tocsr(), math.ceil(2 * rise), free).reshape(len(members), -1):
        shape = BSpline(knots, spline, 3)(lags)
        shape -= np.median(shape[lags <= first / 2])
        shape, width = shape / shape[np.abs(shape).argmax()], rise * FINER / step
        shapes.append(_as_pulse(_trimmed(_smoothed(shape, width), width), step / FINER))
    return shapes


def _copies(count: int, places: Floats, sizes: Floats, knots: Floats) -> sparse.csr_array:
    """A column for each B-spline of a shape: what it adds to each sample."""
    rows = np.ceil(places + knots[3])[:, None].astype(int) + np.arange(math.ceil(knots[-4] - knots[3]))
    lags = rows - places[:, None]
    inside = (rows >= 0) & (rows < count) & (lags < knots[-4])
    weights = np.broadcast_to(sizes[:, None], rows.shape)[inside]
    summing = sparse.csr_array((weights, (rows[inside], np.arange(len(weights)))), (count, len(weights)))
    return summing @ BSpline.design_matrix(lags[inside].clip(knots[3]), knots, 3)


def _tops(curves: Floats, places: Ints) -> Floats:
    """Of the parabola through each curve's place and its neighbours."""
    below, at, above = (
        curves[np.arange(len(places)), np.clip(places + side, 0, curves.shape[1] - 1)] for side in (-1, 0, 1)
    )
    return np.asarray(places + np.clip((below - above) / (2 * (below + above) - 4 * at + 1e-300), -0.5, 0.5))


def _least_squares(value: Floats, rows: sparse.csr_array, memory: int, free: Mask) -> Floats:
    """On changes over `memory` samples and over one, which wander hardly touches. None spans the `free`."""
    passed = np.append(0, np.cumsum(free))
    normal, target = sparse.csc_array((rows.shape[1],) * 2), np.zeros(rows.shape[1])
    for lag in (1, min(memory, len(value) - 1)):
        kept = passed[lag + 1 :] == passed[: -lag - 1]
        changes = (rows[lag:] - rows[:-lag])[kept]
        normal, target = normal + changes.T @ changes, target + changes.T @ (value[lag:] - value[:-lag])[kept]
    ridge = 1e-6 * normal.diagonal().max() * sparse.eye_array(normal.shape[0])
    return np.asarray(spsolve((normal + ridge).tocsc(), target))


def _smoothed(shape: Floats, rise: float) -> Floats:
    """More so the further from a quick change. A tail is slow, and its wiggles are noise."""
    places, slope = np.arange(len(shape)), np.abs(slope_of(shape, rise / 3))
    quick = np.flatnonzero(slope > 2 * FAINT * slope.max())
    widths = TAIL_SMOOTHING * np.maximum(np.abs(places[:, None] - quick).min(axis=1) - rise, 1e-3)
    return np.array(
        [
            np.average(shape, weights=np.exp(-0.5 * ((places - at) / width) ** 2))
            for at, width in enumerate(widths)
        ]
    )


def _trimmed(shape: Floats, rise: float) -> Floats:
    """Up to where it stays faint for longer than an edge lasts, on each side; and faded to 0 from there."""
    peak, loud = int(np.abs(shape).argmax()), np.flatnonzero(np.abs(shape) > FAINT)
    run = next(each for each in np.split(loud, np.flatnonzero(np.diff(loud) > 2 * rise) + 1) if peak in each)
    rooms = [max(FADE * abs(peak - end), rise) for end in run[[0, -1]]]
    first = max(math.floor(run[0] - rooms[0] - rise), 0)
    last = min(math.ceil(run[-1] + rooms[1] + rise), len(shape) - 1)
    corners = first, min(first + rooms[0], peak), max(last - rooms[1], peak), last
    fade = np.sin(np.pi / 2 * np.interp(np.arange(first, last + 1), corners, [0, 1, 1, 0])) ** 2
    return np.asarray(shape[first : last + 1] * fade)


def _as_pulse(shape: Floats, step: float) -> Pulse:
    kept = thinned(Waveform(step * np.arange(len(shape), dtype=float), shape), MOST_PULSE_CORNERS)
    samples = np.pad(kept.value[1:-1] / kept.value[np.abs(kept.value).argmax()], 1).round(4) + 0.0
    peak = _tops(samples[None], samples.argmax(keepdims=True))[0] * kept.time[1]
    return Pulse("sampled", float(kept.time[-1]), samples=tuple(samples), origin=float(peak))
