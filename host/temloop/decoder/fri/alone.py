"""The paper's algorithms as it states them: activity, moments, Cadzow and Prony, with no fit behind them.

Equations are numbered as in Alexandru and Dragotti, arXiv:1905.03183. Bursts are taken one after another, so
they must be a kernel's length apart, and the machine must be as stated. The figures are the moments' own.
One linear solve round them gives the error bars and the status, and moves nothing.
"""

from collections.abc import Iterator

import numpy as np

from temloop.decoder.fri.assisted import allow_for
from temloop.decoder.fri.exact import ExactReproduction
from temloop.decoder.fri.moments import Samples, locate_burst, locate_one
from temloop.decoder.reporter import Reporter
from temloop.decoder.statuses import LEAST_FREEDOM, SIGNIFICANT, Doubt
from temloop.equations.columns import subtract
from temloop.equations.covariance import stated_variances
from temloop.equations.linearised import Tangent, manageable, tangent
from temloop.equations.reading import Equations
from temloop.equations.responses import Responses
from temloop.equations.rows import EVENT, ROW, Estimates, Rows, as_estimates, first_row_after
from temloop.model.machine import Machine
from temloop.model.records import Events, Floats, Spikes
from temloop.model.signal import Signal
from temloop.model.table import joined, unfilled

# A sample is activity if it is this many deviations from what the earlier events predict, beyond this
# share of that prediction: their figures have errors of their own.
ACTIVITY, TAIL_ERROR = 4.0, 0.1
ROWS_AT_ONCE = 16
# The moments are taken again this often, from the samples that the last estimate shows to be the right ones.
REPEATS = 3
# One more event in a burst must shrink χ² by this factor.
DECISIVE = 100.0
# A tangent leaves about this share of the χ² that its step removes, when the step is too long for it.
CURVATURE = 0.01


class Alone:
    """Decodes one run of a clock. With `exact` the method is `ideal`, and without it `approx`."""

    def __init__(
        self, machine: Machine, signal: Signal, responses: Responses, exact: ExactReproduction | None
    ) -> None:
        self._signal, self._responses, self._exact = signal, responses, exact
        self._span = signal.burst_span * (signal.burst_size > 1)
        self._equations, self._variances = (
            Equations(machine, responses, locking=True),
            stated_variances(machine),
        )
        self._rows: Rows = unfilled(0, ROW)
        self._tails: Estimates = unfilled(0, EVENT)
        self._reporter = Reporter(self._equations, responses, self._span)

    @property
    def stray_spikes(self) -> int:
        return self._reporter.stray_spikes

    def add(self, spikes: Spikes, *, last: bool = False) -> Estimates:
        responses, equations, found = self._responses, self._equations, [self._tails[:0]]
        self._rows = joined([self._rows, equations.add(spikes, last=last)])
        while self._skip_to_activity():
            noticed = self._rows[0].end
            if equations.horizon <= noticed + self._span + responses.reach:
                break
            rows = self._rows[: first_row_after(self._rows, noticed + self._span + responses.reach)].copy()
            subtract(responses, rows, self._tails, 1.0, True)
            burst = self._burst(rows, noticed)
            found.append(burst)
            live = self._tails["time"] + responses.onset + responses.length > rows["start"].min()
            self._tails = joined([self._tails[live], burst[burst["doubts"] & Doubt.LONE_SPIKE == 0]])
            ended = (
                burst["time"].max() + responses.onset + responses.reach
                if not burst[0].doubts & Doubt.LONE_SPIKE
                else noticed
            )
            self._rows = self._rows[max(first_row_after(rows, ended), 1) :]
        events = self._reporter.reported(joined(found))
        equations.forget_gaps(
            (self._rows[0].end if len(self._rows) else equations.horizon) - 6 * responses.reach
        )
        return events

    def _skip_to_activity(self) -> bool:
        """Section III-B: a burst has begun at the first sample that the earlier ones don't account for."""
        while len(self._rows):
            whole = self._rows[:ROWS_AT_ONCE]
            rows = whole.copy()
            subtract(self._responses, rows, self._tails, 1.0, True)
            deviations = 1 / Samples.of(self._responses, rows, self._variances).weights
            active = np.abs(rows["value"]) > ACTIVITY * deviations + TAIL_ERROR * np.abs(
                whole["value"] - rows["value"]
            )
            self._rows = self._rows[int(active.argmax()) if active.any() else ROWS_AT_ONCE :]
            if active.any():
                return True
        return False

    def _burst(self, rows: Rows, noticed: float) -> Estimates:
        """A burst may hold fewer than its K events, so each count is tried. Prony's method needs it (44)."""
        best, least = None, np.inf
        for count in range(1, self._signal.burst_size + 1):
            located = self._by_ideal(rows, count) if self._exact else self._by_approx(rows, noticed, count)
            bursts = [
                as_estimates(Events(*each)) for each in located if (each[1] * self._signal.sign >= 0).all()
            ]
            checked = [(burst, *self._checked(rows, burst)) for burst in bursts]
            checked = [each for each in checked if np.isfinite(each[1].gain + each[1].left)]
            if not checked:
                continue
            burst, check, freedom = min(
                checked, key=lambda each: (each[1].gain + each[1].left) / (each[2] + 2 * count)
            )
            # What a tangent could still gain is the moments' own error, and no sign of a further event.
            cost = (1 + check.left / (freedom + 2 * count)) * DECISIVE**count
            if cost < least:
                best, least = self._judged(burst, check, freedom), cost
        if best is None:
            best = as_estimates(
                Events(*locate_one(Samples.of(self._responses, rows, self._variances), noticed))
            )
            best["time_variance"] = best["amplitude_variance"] = np.inf
            best["doubts"] = Doubt.FEW_ROWS if len(rows) > 1 else Doubt.LONE_SPIKE
        return best

    def _by_ideal(self, rows: Rows, count: int) -> Iterator[tuple[Floats, Floats]]:
        assert self._exact
        tried = set[bytes]()
        for chosen in self._exact.first_samples(rows, self._span):
            located = self._exact.from_samples(chosen, rows[0].end, count)
            for repeat in range(1, REPEATS + 1):
                if not located:
                    break
                yield located
                samples = self._exact.free_of_knots(rows, *(span := located[0][[0, -1]])).tobytes()
                if repeat == REPEATS or samples in tried:
                    break
                tried.add(samples)
                located = self._exact.locate(rows, span[0], span[1], count)

    def _by_approx(self, rows: Rows, noticed: float, count: int) -> Iterator[tuple[Floats, Floats]]:
        responses = self._responses
        # The next burst may begin a reach after this one did, which was up to a core before it was noticed.
        samples = Samples.of(
            responses, rows[: first_row_after(rows, noticed + responses.core / 2)], self._variances
        )
        (centre,), _ = locate_one(samples, noticed)
        # Events of both signs have no centre to speak of, but they begin as they are noticed.
        onset = noticed - responses.onset - responses.core / 16
        for middle in (centre, onset) if count > 1 else (centre,):
            first, last, latest = middle - self._span, middle + self._span, middle
            for _ in range(REPEATS if count > 1 else 1):
                own = rows[: first_row_after(rows, max(latest + responses.onset + responses.reach, noticed))]
                samples = Samples.of(responses, own, self._variances)
                if count == 1:
                    located = locate_one(samples, noticed)
                else:
                    located = locate_burst(samples, first, last, count, 1 / float((samples.values**2).sum()))
                yield located
                latest = located[0][-1]
                first, last = max(located[0][0], first), min(latest, last)
                if not first < last:
                    break

    def _checked(self, rows: Rows, burst: Estimates) -> tuple[Tangent, int]:
        responses = self._responses
        ended = (
            np.clip(burst["time"].max() + responses.onset, rows[0].end - responses.core / 2, np.inf)
            + responses.reach
        )
        whole = manageable(rows[: max(first_row_after(rows, ended), 1)], self._variances)
        left = whole.copy()
        subtract(responses, left, burst, 1.0, False)
        return tangent(responses, self._variances, whole, left, burst["time"]), len(left) - 2 * len(burst)

    def _judged(self, burst: Estimates, check: Tangent, freedom: int) -> Estimates:
        amplitudes = burst["amplitude"]
        burst["amplitude_variance"], burst["time_variance"] = (
            check.variances[0],
            check.variances[1] / amplitudes**2,
        )
        burst["doubts"] = np.where(amplitudes**2 > SIGNIFICANT**2 * check.variances[0], 0, Doubt.UNRESOLVED)
        if freedom < LEAST_FREEDOM:
            burst["doubts"] = Doubt.FEW_ROWS if freedom + 2 * len(burst) > 1 else Doubt.LONE_SPIKE
        elif (
            not check.left
            < freedom + SIGNIFICANT * np.sqrt(2 * freedom) + SIGNIFICANT**2 / 2 + CURVATURE * check.gain
        ):
            burst["doubts"] = Doubt.MISFIT
        allow_for(self._responses, burst, check.steps[1] / amplitudes, check.steps[0])
        return burst
