"""Turn the channels' fits, which are at unit level and timed from the known input's start, into a machine."""

from dataclasses import dataclass, replace
from typing import Generic

import numpy as np

from temloop.calibration.channel_fit import ChannelFit
from temloop.calibration.known import KnownInput
from temloop.calibration.regression import AnyBasis
from temloop.calibration.surroundings import CUBE, OFFSET_DRIFT, SCALE_DRIFT, SQUARE
from temloop.equations.covariance import NOISES, SHAPE
from temloop.model.conditions import Conditions
from temloop.model.machine import Channel, Machine, Validity
from temloop.model.noise import Noise
from temloop.model.records import Mask


@dataclass(frozen=True, eq=False)
class Assembly(Generic[AnyBasis]):
    """`delay` moves the kernels, so that decoded times are on the right clock.

    noisy: the channels' fits, with the noise of their held-out residuals.
    """

    known: KnownInput[AnyBasis]
    nominal: Machine | None
    delay: float
    noisy: list[ChannelFit[AnyBasis]]
    used: Mask

    def measured(self, fits: list[ChannelFit[AnyBasis]]) -> Machine:
        """With the measured noise, and for any size that wasn't left out: to test `fits` held out."""
        seen = self.known.validity(fits, self.used, self.delay)
        levels = [each.trigger.level for each in self.nominal.channels] if self.nominal else [1.0] * len(fits)
        # Timing, input and shape errors don't depend on the level's unit.
        units = np.array([[1, level, level, level, 1, 1] for level in levels])
        worst = (np.sqrt([fit.variances for fit in self.noisy]) * units).max(axis=0).tolist()
        return Machine(
            tuple(self._channel(index, fit, levels[index]) for index, fit in enumerate(fits)),
            noise=Noise(**dict(zip(NOISES, worst, strict=False))),
            clock_error=fits[0].guess.faults.clock_error,
            validity=Validity(
                first_seen_lag=seen.first_seen_lag,
                most_amplitude=np.inf if self.used.all() else seen.most_amplitude,
                shape_std=worst[SHAPE],
                hummed=any(fit.problem.surroundings.mains for fit in fits),
            ),
            input_level=self.known.input_level,
        )

    def machine(self, fits: list[ChannelFit[AnyBasis]]) -> Machine:
        """The same for the sizes that were seen, with more noise if the design expects it of the signal."""
        machine, seen = self.measured(fits), self.known.validity(fits, self.used, self.delay)
        noise, shape_std = machine.noise, machine.validity.shape_std
        if self.nominal:
            designed = self._designed_input_noise()
            noise = replace(
                noise, input=max(noise.input, designed), output=max(noise.output, self.nominal.noise.output)
            )
            shape_std = max(shape_std, self.nominal.validity.shape_std)
        return replace(
            machine, noise=noise, validity=replace(seen, shape_std=shape_std, hummed=machine.validity.hummed)
        )

    def conditions(self, doubled: int) -> Conditions:
        """The worst of the channels' surroundings while the known input played."""
        offsets, scales, tones = [0.0], [0.0], [(0.0, 0.0)]
        for fit in self.noisy:
            surroundings, slow, peak = fit.problem.surroundings, fit.guess.slow, self.known.peak(fit)
            offsets.append(surroundings.term(OFFSET_DRIFT, slow) / peak)
            scales.append(surroundings.term(SCALE_DRIFT, slow))
            tones.append((float(np.linalg.norm(surroundings.tone_sizes(slow))) / peak, surroundings.mains))
        return Conditions(
            offset=max(offsets, key=abs),
            time_scale=max(scales, key=abs),
            hum=max(tones)[0],
            hum_frequency=max(tones)[1],
            doubled_spikes=doubled,
            missed_spikes=sum(fit.missed_spikes for fit in self.noisy),
        )

    def _channel(self, index: int, fit: ChannelFit[AnyBasis], level: float) -> Channel:
        square, cube = (fit.problem.surroundings.term(each, fit.guess.slow) for each in (SQUARE, CUBE))
        kernel, *errors = (
            self.known.kernel(fit, index, level * each, self.delay)
            for each in (fit.guess.coefficients, *fit.kernel_errors())
        )
        return Channel(
            kernel,
            fit.problem.trigger.calibrated(level, fit.guess.faults),
            distortion=(square / level, cube / level**2),
            # A few digits are enough for an error, and keep the file short.
            kernel_errors=tuple(
                tuple(float(f"{value:.4g}") for value in each.coefficients) for each in errors
            ),
        )

    def _designed_input_noise(self) -> float:
        """In units of the known input, which may be quieter than the signal."""
        signal = self.known.signal
        if self.nominal is None or signal is None or signal.kind == "steps":
            return 0.0
        return self.nominal.noise.input / signal.area
