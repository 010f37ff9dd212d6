"""Read the slow state and the learned noise as the conditions that a user is told of."""

import numpy as np

from temloop.decoder.events.learning import Learner
from temloop.decoder.events.memory import Memory
from temloop.decoder.events.slow import COSINE, OFFSET, Slow, without_faint_hum
from temloop.model.conditions import Conditions
from temloop.model.records import Floats

# A part is told of if it is this many deviations from rest. Some tens of parts are looked at.
CLEAR = 5.0


def clear_values(slow: Slow) -> Floats:
    """Each part's value, or 0 if it may be at rest."""
    values = slow.parts["value"]
    return np.asarray(values * (values**2 > CLEAR**2 * np.diag(slow.covariance)))


def conditions_of(memory: Memory, learner: Learner, peaks: Floats, offset_times: Floats) -> Conditions:
    """`peaks` are a typical event's at each channel's filter output. `offset_times` scale the offsets."""
    slow = without_faint_hum(memory.slow)[0]
    parts, values = slow.parts, clear_values(slow)
    shares = np.nan_to_num(values / peaks[parts["channel"]], posinf=0.0, neginf=0.0)
    hum, frequency = 0.0, 0.0
    for driver in np.unique(parts["driver"][(parts["role"] >= COSINE) & (shares != 0)]):
        for channel, peak in enumerate(peaks):
            own = (parts["role"] >= COSINE) & (parts["driver"] == driver) & (parts["channel"] == channel)
            found = np.linalg.norm(parts["value"][own]) / peak, parts["value"][driver] / (2 * np.pi)
            hum, frequency = max((hum, frequency), found)
    progress = memory.progress[0]
    return Conditions(
        offset=float(max(shares[parts["role"] == OFFSET] * offset_times, key=abs)),
        time_scale=float(values[0]),
        hum=float(hum),
        hum_frequency=float(frequency),
        noise=learner.growth,
        shape_error=learner.wrong_shape,
        doubled_spikes=int(progress.doubled),
        missed_spikes=int(progress.missed),
    )
