"""The nuisance state's components and their priors. `arithmetic/kalman.py` has the filter."""

import math

import numpy as np

from temloop.decoder.arithmetic.kalman import (
    COMPONENT,
    COSINE,
    FREQUENCY,
    KNOWN_WIDTH,
    LEAST_FORGETTING,
    OFFSET,
    RATE,
    SCALE,
    SINE,
    SWING,
    WIDEST,
    State,
    look_for_hum,
)
from temloop.decoder.arithmetic.regressors import DRIFT_IN_CORES
from temloop.equations.hum import MAINS, MAINS_STD, harmonics
from temloop.model.machine import Machine
from temloop.model.table import blank, unfilled

# The prior deviations at a stream's start. Capacitors move about 0.3 % in 10 °C. Offset and hum are in the
# output that would reach the level in one core: a board with much more of either fires with no input.
SCALE_STD, STEADY_STD, OFFSET_STD = 3e-3, 1e-9, 0.1


def as_calibrated(machine: Machine, core: float) -> State:
    listed: list[dict[str, float]] = []

    def add(role: int, std: float, **others: float) -> int:
        listed.append({"role": role, "prior_std": std, "forgetting": LEAST_FORGETTING} | others)
        return len(listed) - 1

    def add_drifting(role: int, std: float, channel: int = 0) -> None:
        # What moves the gain, such as warmth, moves the time constants and the offsets too.
        add(
            role,
            std,
            channel=channel,
            driver=len(listed) + 1,
            measured=True,
            expected=machine.validity.gain_std > 0,
        )
        # A long row shows an offset's rate, but a window is too short to show the scale's.
        add(RATE, std / (DRIFT_IN_CORES * core), channel=channel, measured=role == OFFSET)

    add_drifting(SCALE, scale_std := STEADY_STD if machine.validity.steady else SCALE_STD)
    triggers = [channel.trigger for channel in machine.channels]
    for channel, each in enumerate(triggers):
        add_drifting(OFFSET, OFFSET_STD * each.level / (core if each.spans else 1.0), channel)
    for channel in (index for index, each in enumerate(triggers) if "swing" in each.flaws):
        add_drifting(SWING, scale_std, channel)
    # The offset of a trigger that follows a level is a slope, but its hum is a level.
    stds = [OFFSET_STD * each.level / (core if each.integrates else 1.0) for each in triggers]
    for mains in (each for each in MAINS if harmonics(each, core)):
        driver = add(FREQUENCY, 2 * math.pi * MAINS_STD, value=2 * math.pi * mains)
        for channel, std in enumerate(stds):
            for harmonic in harmonics(mains, core):
                for role in (COSINE, SINE):
                    add(role, std / harmonic, channel=channel, harmonic=harmonic, driver=driver)
    components = blank(len(listed), COMPONENT)
    for index, values in enumerate(listed):
        for name, value in values.items():
            components[name][index] = value
    has_moved = components["expected"] & (components["role"] == OFFSET)
    is_known = has_moved | (machine.validity.hummed & (components["harmonic"] == 1))
    return State(components, np.diag((components["prior_std"] * np.where(is_known, KNOWN_WIDTH, 1)) ** 2))


def after_jump(state: State) -> State:
    role = state.components["role"]
    jump = state.components["prior_std"] * np.where(role < RATE, WIDEST, role != FREQUENCY)
    return State(state.components, state.covariance + np.diag(jump**2))


def without_faint_hum(state: State) -> State:
    """The state if its doubtful tones are absent. The others are marked as measured in `state` too."""
    size = len(state.components)
    believed = State(unfilled(size, COMPONENT), np.empty((size, size)))
    look_for_hum(state, believed, np.empty((2, size)))
    return believed
