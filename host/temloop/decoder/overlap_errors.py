"""What the errors of a calibrated kernel do to an event that begins in the tail of another.

An earlier event of amplitude b, a lag L before, leaves b·δh(t + L) under this one's response a·h(t). The fit
takes that up as a change of amplitude and of time. By least squares over the response,

    (δa, −a·δτ) = b · [h, h′]⁺ · δh(t + L).

The calibration's independent errors δh add in quadrature. What an event's own errors do to it has been
measured on held-out events, and is in `Validity`.
"""

import numpy as np

from temloop.equations.rows import Estimates
from temloop.model.kernels import Fitted
from temloop.model.machine import Channel, Machine
from temloop.model.records import Floats

LAGS = 512
# An event is fixed by the spikes where its response exceeds this share of its peak.
BODY = 0.05
MOST_EARLIER = 64


class OverlapErrors:
    """Of one stream, whose events it is given in order. Of several channels, the worst counts."""

    def __init__(self, machine: Machine) -> None:
        self._tables = [_tabulate(each) for each in machine.channels if each.kernel_errors]
        self._length = max((lags[-1] for lags, _ in self._tables), default=0.0)
        self._earlier = np.empty((2, 0))

    def variances(self, events: Estimates) -> Floats:
        """A row for the events' times, and one for their amplitudes."""
        added = np.zeros((2, len(events)))
        if not (self._tables and len(events)):
            return added
        time, size = both = np.hstack([self._earlier, [events["time"], events["amplitude"]]])
        self._earlier, own = both[:, -MOST_EARLIER:], np.arange(len(time) - len(events), len(time))
        for back in range(1, MOST_EARLIER + 1):
            lag = np.where(own >= back, time[own] - time[np.maximum(own - back, 0)], np.inf)
            near = (lag >= 0) & (lag < self._length)
            if not near.any():
                break
            each = [[np.interp(lag[near], lags, row) for row in table] for lags, table in self._tables]
            added[:, near] += np.max(each, axis=0) * size[own[near] - back] ** 2
        added[0] /= events["amplitude"] ** 2
        return added


def _tabulate(channel: Channel) -> tuple[Floats, Floats]:
    """Lags, and the variances of a·δτ and of δa behind an event of amplitude 1."""
    kernel = channel.kernel
    assert isinstance(kernel, Fitted)
    time, step = np.linspace(kernel.knots[0], kernel.knots[-1], LAGS, retstep=True)
    shape = kernel.at(time)
    body = np.abs(shape) > BODY * np.abs(shape).max()
    estimators = np.linalg.pinv(np.column_stack([np.gradient(shape, step), shape]) * body[:, None])
    variances = np.zeros((2, LAGS))
    for error in channel.error_kernels():
        assert isinstance(error, Fitted)
        tail = error.at(time)
        variances += np.array([np.correlate(tail, row, "full")[LAGS - 1 :] for row in estimators]) ** 2
    return time - time[0], variances
