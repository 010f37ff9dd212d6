"""Read the nuisance state and the estimated noise as the conditions that a user is told of."""

import numpy as np

from temloop.decoder.arithmetic.kalman import COSINE, OFFSET, State
from temloop.decoder.events.noise import NoiseEstimator
from temloop.decoder.events.nuisance import without_faint_hum
from temloop.decoder.events.tracker import Tracker
from temloop.model.conditions import Conditions
from temloop.model.records import Floats

# A component is told of if it is this many deviations from zero. Some tens of them are looked at.
CLEAR = 5.0


def clear_values(state: State) -> Floats:
    """Each component's value, or 0 if it may be that."""
    values = state.components["value"]
    return np.asarray(values * (values**2 > CLEAR**2 * np.diag(state.covariance)))


def conditions_of(tracker: Tracker, noise: NoiseEstimator, peaks: Floats, offset_times: Floats) -> Conditions:
    """`peaks` are a typical event's at each channel's filter output. `offset_times` scale the offsets."""
    state = without_faint_hum(State(tracker.state.components.copy(), tracker.state.covariance))
    components, values = state.components, clear_values(state)
    is_tone, drivers, channels = components["role"] >= COSINE, components["driver"], components["channel"]
    shares = np.nan_to_num(values / peaks[channels], posinf=0.0, neginf=0.0)
    hum, frequency = 0.0, 0.0
    for driver in np.unique(drivers[is_tone & (shares != 0)]):
        for channel, peak in enumerate(peaks):
            own = components["value"][is_tone & (drivers == driver) & (channels == channel)]
            found = np.linalg.norm(own) / peak, components["value"][driver] / (2 * np.pi)
            hum, frequency = max((hum, frequency), found)
    return Conditions(
        offset=float(max(shares[components["role"] == OFFSET] * offset_times, key=abs)),
        time_scale=float(values[0]),
        hum=float(hum),
        hum_frequency=float(frequency),
        noise=noise.growth,
        shape_error=noise.wrong_shape,
        doubled_spikes=tracker.doubled,
        missed_spikes=tracker.missed,
    )
