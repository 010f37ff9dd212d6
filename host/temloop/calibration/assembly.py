"""Turn the channels' fits, which are at unit level and timed from the first known event, into a machine."""

from dataclasses import dataclass

import numpy as np

from temloop.calibration.channel_fit import ChannelFit
from temloop.calibration.surroundings import CUBE, OFFSET_DRIFT, SCALE_DRIFT, SQUARE, TERMS
from temloop.equations.covariance import INPUT, NOISES, OUTPUT, SHAPE
from temloop.model.conditions import Conditions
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

    def machine(self, fits: list[ChannelFit], noisy: list[ChannelFit]) -> Machine:
        """The kernels and faults of `fits`, with the noise of `noisy`, or more if the design expects it."""
        levels = (
            [channel.trigger.level for channel in self.nominal.channels]
            if self.nominal
            else [1.0] * len(fits)
        )
        # Timing, input and shape errors don't depend on the level's unit.
        units = np.array([[1, level, level, level, 1, 1] for level in levels])
        worst = (np.sqrt([fit.variances for fit in noisy]) * units).max(axis=0).tolist()
        if self.nominal:
            worst[INPUT] = max(worst[INPUT], self._designed_input_noise())
            worst[SHAPE] = max(worst[SHAPE], self.nominal.validity.shape_std)
            worst[OUTPUT] = max(worst[OUTPUT], self.nominal.noise.output)
        first_seen = max(float(np.sort(fit.lags())[FIRST_SEEN]) for fit in fits) + self.delay
        return Machine(
            tuple(self._channel(index, fit, levels[index]) for index, fit in enumerate(fits)),
            noise=Noise(**dict(zip(NOISES, worst, strict=False))),
            clock_error=fits[0].guess.faults.clock_error,
            validity=Validity(
                first_seen_lag=float(max(first_seen, 0.0)),
                shape_std=worst[SHAPE],
                hummed=bool(conditions(noisy, 0, 0).hum),
            ),
        )

    def _channel(self, index: int, fit: ChannelFit, level: float) -> Channel:
        scale = self.nominal.channels[index].kernel.time_scale if self.nominal else float(fit.lobe.width)
        kernel = fit.guess.kernel(scale, gain=level, delay=self.delay)
        terms = _terms(fit)
        distortion = terms[SQUARE] / level, terms[CUBE] / level**2
        return Channel(kernel, fit.problem.trigger.calibrated(level, fit.guess.faults), distortion=distortion)

    def _designed_input_noise(self) -> float:
        """In units of the known events, which may be quieter than the signal."""
        if self.nominal is None or self.signal is None or self.signal.kind == "steps":
            return 0.0
        return self.nominal.noise.input / self.signal.area


def _terms(fit: ChannelFit) -> dict[int, float]:
    return dict.fromkeys(TERMS, 0.0) | dict(
        zip(fit.problem.surroundings.terms, fit.guess.slow.tolist(), strict=False)
    )


def conditions(fits: list[ChannelFit], doubled: int, missed: int) -> Conditions:
    """The worst of the channels' surroundings while the known events played."""
    offsets, scales, tones = [0.0], [0.0], [(0.0, 0.0)]
    for fit in fits:
        surroundings, slow = fit.problem.surroundings, fit.guess.slow
        peak = float(np.abs(fit.outline()[1]).max() * np.abs(fit.problem.known.amplitude).mean())
        offsets.append(_terms(fit)[OFFSET_DRIFT] / peak)
        scales.append(_terms(fit)[SCALE_DRIFT])
        tones.append((float(np.linalg.norm(surroundings.tone_sizes(slow))) / peak, surroundings.mains))
    return Conditions(
        offset=max(offsets, key=abs),
        time_scale=max(scales, key=abs),
        hum=max(tones)[0],
        hum_frequency=max(tones)[1],
        doubled_spikes=doubled,
        missed_spikes=missed,
    )
