"""Keep samples of the residuals, and notice when they no longer suit the noise's sizes."""

import math

from temloop.decoder.events.memory import SAMPLE_EVENTS, SAMPLES, Samples
from temloop.decoder.events.window import Drift, Window
from temloop.equations.rows import Estimates, picked
from temloop.equations.sizes import BLOCK
from temloop.model.compiled import lean
from temloop.model.records import Floats

# The tests look for a variance this many times larger or smaller, and raise a false alarm at odds of e^−12.
CHANGE, ALARM = 1.5, 12.0
# One window counts for at most this, so that a lone misfit is no change of noise, and three in a row are.
MOST_EVIDENCE = 5.0


@lean
def take_sample(
    ring: Samples,
    drift: Drift,
    window: Window,
    events: Estimates,
    slow_mean: Floats,
    chi_square: float,
    spare: int,
) -> None:
    """`chi_square` is infinite for a misfit."""
    watch, rows, lead = ring.watch[0], window.rows, window.frames[0].lead
    if spare < 1 or len(events) > SAMPLE_EVENTS:
        return
    place, count = watch.samples % SAMPLES, len(rows) - lead
    sample = ring.samples[place]
    sample.rows, sample.events, sample.scale = min(count, BLOCK), len(events), window.scale
    sample.misfit, sample.excess = chi_square == math.inf, chi_square / spare
    sample.spare = spare
    watch.sound += not sample.misfit
    for index in range(len(events)):
        ring.times[place, index] = events[index].time
    for index in range(sample.rows):
        # Neighbours tell timing noise from the rest, so rows are thinned in pairs.
        source = lead + picked(index - index % 2, sample.rows, count) + index % 2
        residual = rows[source].value - rows[source].by_scale * (slow_mean[0] + 1 - window.scale)
        for line in range(1, len(slow_mean)):
            residual -= drift.columns[line, source] * (slow_mean[line] - drift.mean[line])
        ring.rows[place * BLOCK + index], ring.residuals[place * BLOCK + index] = rows[source], residual
        kept = ring.rows[place * BLOCK + index]
        kept.value, kept.back = (
            window.target[source],
            kept.back if count <= BLOCK or kept.back == index % 2 else 0,
        )
    watch.samples += 1
    larger = (chi_square * (1 - 1 / CHANGE) - spare * math.log(CHANGE)) / 2
    smaller = (chi_square * (1 - CHANGE) + spare * math.log(CHANGE)) / 2
    watch.rise = max(watch.rise + min(larger, MOST_EVIDENCE), 0.0)
    watch.fall = max(watch.fall + min(smaller, MOST_EVIDENCE), 0.0)


@lean
def lesson_is_due(ring: Samples, sizes: Floats) -> bool:
    watch, can_fall = ring.watch[0], False
    for size in sizes:
        can_fall |= size > 0
    if not can_fall:
        watch.fall = 0.0
    return watch.rows >= 0 and (
        watch.due <= watch.samples if watch.due else max(watch.rise, watch.fall) > ALARM
    )
