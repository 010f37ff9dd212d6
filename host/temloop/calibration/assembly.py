"""Turn the channels' fits, which are at unit level and timed from the first known event, into a machine."""

import math
from dataclasses import dataclass

import numpy as np

from temloop.calibration.channel_fit import ChannelFit
from temloop.calibration.noise import INPUT, LEVEL, TIMING, WANDER
from temloop.model.machine import Channel, Machine, Validity
from temloop.model.noise import Noise
from temloop.model.signal import Signal

# The kernel counts as seen from the lag of this many-th earliest spike.
FIRST_SEEN = 6


@dataclass(frozen=True)
class Assembly:
    """`delay` moves the kernels, so that decoded times are on the right clock."""

    nominal: Machine | None
    signal: Signal | None
    delay: float
    tick: float

    def machine(self, fits: list[ChannelFit], noisy: list[ChannelFit]) -> Machine:
        """The kernels and faults of `fits`, with the noise of `noisy`."""
        levels = (
            [channel.trigger.level for channel in self.nominal.channels]
            if self.nominal
            else [1.0] * len(fits)
        )
        deviations = [
            np.sqrt(np.append(fit.variances, 0)[: INPUT + 1]) * [1, level, level, 1]
            for fit, level in zip(noisy, levels, strict=True)
        ]
        worst = np.max(deviations, axis=0).tolist()
        first_seen = max(float(np.sort(fit.lags())[FIRST_SEEN]) for fit in fits) + self.delay
        return Machine(
            tuple(self._channel(index, fit, levels[index]) for index, fit in enumerate(fits)),
            noise=Noise(
                timing=math.sqrt(max(worst[TIMING] ** 2 - self.tick**2 / 12, 0)),
                comparator=worst[LEVEL],
                offset=worst[WANDER],
                input=max(worst[INPUT], self._designed_input_noise()),
            ),
            clock_error=fits[0].guess.faults.clock_error,
            validity=Validity(first_seen_lag=float(max(first_seen, 0.0))),
        )

    def _channel(self, index: int, fit: ChannelFit, level: float) -> Channel:
        scale = self.nominal.channels[index].kernel.time_scale if self.nominal else float(fit.lobe.width)
        kernel = fit.guess.kernel(scale, gain=level, delay=self.delay)
        return Channel(kernel, fit.problem.trigger.calibrated(level, fit.guess.faults))

    def _designed_input_noise(self) -> float:
        """In units of the known events, which may be quieter than the signal."""
        if self.nominal is None or self.signal is None or self.signal.kind == "steps":
            return 0.0
        return self.nominal.noise.input / self.signal.area
