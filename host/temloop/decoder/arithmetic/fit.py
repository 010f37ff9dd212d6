"""Nonlinear least squares for the times and amplitudes of a few events, by variable projection.

The amplitudes and the nuisance state are linear, so they are solved for at every step, and only the times are
searched, by Levenberg-Marquardt. With the nuisance basis projected out, one QR factorisation serves both:

                        ⎡ R₁₁  R₁₂  z₁ ⎤     a = R₁₁⁻¹·z₁,  χ² = |z₂|² + z₃²,
    [g  dg/dτ  y] = Q · ⎢ 0    R₂₂  z₂ ⎥
                        ⎣ 0    0    z₃ ⎦     a·δτ = argmin |z₂ − R₂₂·x|² + damping·|diag(R₂₂ᵀR₂₂)^½·x|².
"""

import math

import numpy as np

from temloop.decoder.arithmetic.activity import LONGEST_STEP_IN_CORES
from temloop.decoder.arithmetic.whitened import Whitened, fill_events
from temloop.equations.algebra import inner_product, orthogonalise, project_out, solve_triangular
from temloop.equations.columns import NEAR
from temloop.equations.rows import EVENT, Estimates
from temloop.model.compiled import compiled, inner, lean
from temloop.model.records import Floats
from temloop.model.table import unfilled

MOST_STEPS = 60
# A step that gains a χ² of g moves √g deviations. One of under a tenth isn't taken (less for exact spikes),
# nor one that gains this fraction of χ², which a misfit's own scatter hides.
SETTLED, SETTLED_FRACTION = 1e-2, 1e-3
# A fit that is still far from the noise, and keeps this share of its χ² over this many steps, is given up.
STALLED, PATIENCE = 0.9, 6
# A tangent serves while it errs by less than this many deviations of the noise.
STRAIGHT = 0.02


@compiled
def refine(problem: Whitened, basis: Floats, guess: Estimates, core: float) -> tuple[float, int]:
    """Replace the guess by the best events near it, in order and with variances. Returns χ² and the steps."""
    count, length, longest = len(guess), basis.shape[1], LONGEST_STEP_IN_CORES * core
    size = 2 * count + 1
    events, trial, anchors = unfilled(count, EVENT), unfilled(count, EVENT), unfilled(count, EVENT)
    tangents, q = np.empty((2 * count, length)), np.empty((size, length))
    r, trial_r, step = np.empty((size, size)), np.empty((size, size)), np.empty(2 * count)
    stacked, small_r = np.empty((count + 1, 2 * count)), np.empty((count + 1, count + 1))
    for index in range(count):
        events[index] = trial[index] = anchors[index] = guess[index]
    fill_events(problem, guess, tangents, True)
    project_out(tangents, basis)
    chi_square = _evaluate(tangents, anchors, basis, events, q, r)
    damping, share, earlier, steps = 0.0, 1.0, math.inf, 0
    while steps < MOST_STEPS:
        if not steps % PATIENCE:
            if chi_square > max(STALLED * earlier, 2.0 * length):
                break
            earlier = chi_square
        gain, moved = _damp(r, damping, stacked, small_r), False
        solve_triangular(small_r, step[:count], trial_r)
        for index in range(count):
            event = events[index]
            shift = step[index] / event.amplitude if event.amplitude else 0.0
            trial[index].time = event.time + share * min(max(shift, -longest), longest)
            moved |= trial[index].time != event.time
        if not (moved and gain > SETTLED * min(chi_square / length, 1.0) + SETTLED_FRACTION * chi_square):
            break
        for index in range(count):
            if _is_bent(tangents, index, trial[index].time - anchors[index].time, events[index].amplitude):
                anchors[index].time, own = trial[index].time, tangents[2 * index : 2 * index + 2]
                fill_events(problem, anchors[index : index + 1], own, True)
                project_out(own, basis)
        trial_chi_square, steps = _evaluate(tangents, anchors, basis, trial, q, trial_r), steps + 1
        if trial_chi_square < chi_square:
            chi_square, damping, share = (
                trial_chi_square,
                damping / 30 * (damping > 1e-4),
                min(3 * share, 1.0),
            )
            for index in range(count):
                events[index] = trial[index]
            for row in range(size):
                for column in range(size):
                    r[row, column] = trial_r[row, column]
        elif gain < SETTLED or damping > 1e3:
            break
        elif share > 0.1:
            # Close events leave a narrow valley, which a shorter step follows and a damped one doesn't.
            share /= 4
        else:
            damping, share = max(30 * damping, 1e-3), 0.25
    solve_triangular(r, step, trial_r)
    for index in range(count):
        event, place = events[index], 0
        event.amplitude_variance = trial_r[index, index]
        event.time_variance = trial_r[count + index, count + index] / event.amplitude**2
        for other in range(count):
            place += events[other].time < event.time or (events[other].time == event.time and other < index)
        guess[place] = event
    return chi_square, steps


@inner
def _is_bent(tangents: Floats, index: int, shift: float, amplitude: float) -> bool:
    """The curvature is about the slope's square over the height; a kink has ten times that."""
    height = math.sqrt(inner_product(tangents, 2 * index, tangents, 2 * index))
    bend = 10 * shift**2 * inner_product(tangents, 2 * index + 1, tangents, 2 * index + 1) / height
    return shift != 0 and not abs(amplitude) * bend < STRAIGHT


@inner
def _evaluate(
    tangents: Floats, anchors: Estimates, basis: Floats, events: Estimates, q: Floats, r: Floats
) -> float:
    """Factor at the events' times, along the tangents; give the events their best amplitudes; return χ²."""
    count, last = len(events), len(r) - 1
    for index in range(count):
        shift = events[index].time - anchors[index].time
        for entry in range(q.shape[1]):
            rate = q[count + index, entry] = tangents[2 * index + 1, entry]
            q[index, entry] = tangents[2 * index, entry] + shift * rate
    for entry in range(q.shape[1]):
        q[last, entry] = basis[len(basis) - 1, entry]
    orthogonalise(q, r)
    chi_square = r[last, last] ** 2
    for index in range(count - 1, -1, -1):
        rest = r[index, last]
        for later in range(index + 1, count):
            rest -= r[index, later] * events[later].amplitude
        events[index].amplitude = rest / r[index, index]
        chi_square += r[count + index, last] ** 2
    return chi_square if chi_square >= 0 else math.inf


@inner
def _damp(r: Floats, damping: float, stacked: Floats, small_r: Floats) -> float:
    """Factor [R₂₂ z₂] with the damping's rows below it, and return the gain in χ² that its step promises."""
    count, gain = len(stacked) - 1, 0.0
    for column in range(count + 1):
        for row in range(count):
            stacked[column, row], stacked[column, count + row] = r[count + row, count + column], 0.0
        if column < count:
            stacked[column, count + column] = math.sqrt(
                damping * inner_product(stacked, column, stacked, column)
            )
    orthogonalise(stacked, small_r)
    for row in range(count):
        gain += small_r[row, count] ** 2
    return gain


@lean
def weights_suit(events: Estimates, guess: Estimates, core: float) -> bool:
    """Whether the weights and the scale's column that were taken at the guess suit these fitted events too.

    A guess errs with the noise. If it errs much more than the fit, the scale's column leans with it.
    """
    near = True
    for index in range(len(events)):
        event, other = events[index], guess[index]
        limit = min(NEAR * core, NEAR**2 * core + 3 * math.sqrt(event.time_variance))
        near &= abs(event.time - other.time) < limit and abs(event.amplitude / other.amplitude - 1) < 3 * NEAR
    return near


@lean
def is_within(chi_square: float, freedom: int, deviations: float) -> bool:
    """Whether χ² is within so many deviations of its degrees of freedom, by Laurent and Massart's bound."""
    freedom = max(freedom, 0)
    return chi_square <= freedom + deviations * math.sqrt(2.0 * freedom) + deviations**2 / 2
