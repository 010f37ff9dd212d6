"""What a user's encoder does at its pins in a short trial: at rest, and after each of three excitations."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from temloop.bench.board import Encoder
from temloop.bench.spice import Simulation
from temloop.model.records import Floats, Spikes

# In the trial's periods: when each excitation begins, and the end.
STARTS, END = np.array([0.5, 1.5, 2.5]), 3.5
# It runs free if it fires this many spikes in the second half of the first rest.
LEAST_IDLE_SPIKES = 5
# A response is a change of the spike rate: by this share of the largest, this many times the idle scatter,
# and this share of the idle rate.
RESPONDING, BEYOND_SCATTER, LEAST_CHANGE = 0.05, 5.0, 1e-3
# It is faint if under this share of the idle rate.
FAINT = 0.02
# It has ended if it lasts for under this share of a period.
ENDED = 0.7
# No calibration can be made with fewer for the largest signal.
LEAST_SPIKES = 3
# An output rests at the logic's threshold if it is within this share of its swing for this share of the time.
CLEAR_OF_THRESHOLD, RESTS = 0.02, 0.25
# In volts: a smaller swing is no logic signal.
LEAST_SWING = 0.1


@dataclass(frozen=True, eq=False)
class Trial:
    """`signs` are those of the excitations, which come a `period` apart. The last repeats the first."""

    encoder: Encoder
    simulation: Simulation
    period: float
    signs: tuple[int, ...]

    @property
    def spikes(self) -> Spikes:
        return self.simulation.spikes

    @cached_property
    def idle(self) -> Floats:
        """The last intervals of the first rest, back from one that ends in a rise; none if it is silent."""
        time, start = self.spikes.time, STARTS[0] * self.period
        resting = np.flatnonzero((time > start / 2) & (time < start))
        if len(resting) < LEAST_IDLE_SPIKES:
            return np.empty(0)
        last = resting[-2:][np.argmax(self.spikes.polarity[resting[-2:]] * [1, 2])]
        return np.asarray(np.diff(time[resting[0] : last + 1])[::-1])

    @property
    def signature(self) -> Floats:
        """Intervals that only the solver can change. A free-running circuit's phase is chance: its idle."""
        if len(self.idle):
            return self.idle
        start = STARTS[0] * self.period
        time = self.spikes.time
        return np.asarray(np.diff(time[(time > start) & (time < start + ENDED * self.period)][:-1]))

    @property
    def usual_interval(self) -> float:
        return float(np.median(self.signature)) if len(self.signature) else self.period

    @cached_property
    def changes(self) -> Floats:
        """At each spike, how far the rate is from the idle one of its polarity."""
        rate = 1 / np.diff(self.spikes.time, prepend=-np.inf).clip(1e-300)
        if len(self.idle):
            rises, falls = (1 / np.median(self.idle[first::2]) for first in (0, 1))
            rate -= np.where(self.spikes.polarity == self.spikes.polarity.max(), rises, falls)
        return np.asarray(np.abs(rate))

    @cached_property
    def responses(self) -> list[Floats]:
        """For each excitation, the lags of the spikes that answer it."""
        time, rates, found = self.spikes.time, 1 / self.idle[::2], []
        least = max(BEYOND_SCATTER * np.std(rates), LEAST_CHANGE * np.median(rates)) if len(rates) else 0.0
        for start in STARTS * self.period:
            own = (time > start) & (time < start + self.period)
            # The largest but one, since a bounce at the pin has a huge rate.
            enough = max(least, RESPONDING * np.sort(np.append([0, 0], self.changes[own]))[-2])
            found.append(time[own & (self.changes >= enough)] - start)
        return found

    @property
    def is_faint(self) -> bool:
        """Whether the response is so slight that it may be the solver's own."""
        excited = self.changes[self.spikes.time > STARTS[0] * self.period]
        return bool(len(self.idle) and excited.max(initial=0.0) * np.median(self.idle) < FAINT)

    @property
    def reach(self) -> float:
        """How long the longest response fires."""
        return float(max(lags.max(initial=0.0) for lags in self.responses))

    @property
    def is_cut_short(self) -> bool:
        return self.spikes.until < 0.999 * END * self.period

    @property
    def is_settled(self) -> bool:
        """Whether it answered, and was back at rest in time."""
        return 0 < self.reach < ENDED * self.period

    def fault(self) -> str:
        """How it never fires, never stops or sticks; or nothing."""
        if self.mistimed:
            return self.mistimed
        time, first, last = self.spikes.time, self.responses[0], self.responses[-1]
        if self.is_cut_short or self.reach >= ENDED * self.period:
            return self._never_stops()
        if not len(time):
            return self._never_fires()
        if time[-1] < STARTS[-1] * self.period and (len(self.idle) or len(first) or not self.reach):
            return sticks(self.encoder, self.simulation)
        if not self.reach:
            return (
                f"the circuit never stops: it fires {1 / np.mean(self.idle):.4g} spikes a second whatever "
                "the input. Check which pin is `in`, input_level and stimulus.amplitude"
            )
        if not (len(last) and len(self.responses[1])) and len(set(self.signs)) > 1 and not len(self.idle):
            deaf, heard = ("negative", "positive") if len(last) else ("positive", "negative")
            return f'the circuit never fires for {deaf} events: set signal.signs = "{heard}"'
        if not len(self.idle) and (most := max(map(len, self.responses))) < LEAST_SPIKES:
            return (
                f"the circuit hardly fires: {most} spike(s) for the largest signal, where 20 is usual. Raise "
                "stimulus.amplitude, and check that each output has its pull-up or pull-down"
            )
        return ""

    @cached_property
    def mistimed(self) -> str:
        """How an output rests where its edges are timed; or nothing."""
        threshold = self.encoder.logic_threshold
        for role in self.encoder.outputs:
            pin = self.simulation.traces[f"pin.{role}"]
            volts = np.interp(np.linspace(0, pin.time[-1], len(pin)), pin.time, pin.value)
            low, swing = pin.value.min(), np.ptp(pin.value)
            if swing > LEAST_SWING and np.mean(abs(volts - threshold) < CLEAR_OF_THRESHOLD * swing) > RESTS:
                return (
                    f"the circuit's `{role}` rests at {threshold:.3g} V, where edges are timed, so any "
                    f"ripple is a spike: set logic_threshold = {low + swing / 2:.2g}, the middle of its swing"
                )
        return ""

    def _never_stops(self) -> str:
        time = self.spikes.time
        if len(time) < 2:
            return "the solver can't get through the circuit: something inside oscillates, and fires no spike"
        rate = (len(time[-20:]) - 1) / np.ptp(time[-20:])
        if self.is_cut_short:
            return (
                f"the circuit never stops: it fires {rate:.3g} spikes a second, far too fast for this "
                "signal. A comparator may chatter for want of hysteresis"
            )
        return (
            f"the circuit never stops: {self.reach:.3g} s after one excitation it still fires {rate:.3g} "
            "spikes a second, and not as it did before. If nothing latches or holds the input's charge, it "
            "is only slow: state a longer stimulus.spacing"
        )

    def _never_fires(self) -> str:
        threshold, ranges = self.encoder.logic_threshold, []
        for role in self.encoder.outputs:
            volts = self.simulation.traces[f"pin.{role}"].value
            if role != "level" and volts[len(volts) // 2 :].min() > threshold:
                return sticks(self.encoder, self.simulation)
            ranges.append(f"`{role}` stays between {volts.min():.3g} and {volts.max():.3g} V")
        return (
            f"the circuit never fires: {' and '.join(ranges)}, and edges are timed at {threshold:.3g} V. "
            "Check pins, supplies, input_level, logic_threshold and stimulus.amplitude, and for a latch-up, "
            "or an open collector with no pull-up"
        )


def sticks(encoder: Encoder, simulation: Simulation) -> str:
    time = simulation.spikes.time
    when = f"after {len(time)} spike(s), at {time[-1]:.4g} s" if len(time) else "from the start"
    levels = (
        f"`{role}` stays at {simulation.traces[f'pin.{role}'].value[-1]:.3g} V" for role in encoder.outputs
    )
    return (
        f"the circuit sticks {when}: {' and '.join(levels)}, whatever the input. Check the order of pins, "
        "the reset, the polarity of the feedback, and whether the input drives a stage into its rail"
    )
