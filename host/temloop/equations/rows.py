"""The arrays that the decoder's compiled and plain parts share."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from temloop.model.kernels import Fitted
from temloop.model.machine import Machine
from temloop.model.records import Events, Floats
from temloop.model.signal import Signal, response
from temloop.model.tables import pack, seen_by_channels

# One equation: Σ amplitude·[G(end−τ) − carry·G(start−τ)] = value. A crossing has carry 0.
ROW = np.dtype(
    [
        ("start", float),
        ("end", float),
        ("carry", float),
        ("value", float),
        ("level", float),  # the threshold or the reference's amplitude
        ("variance", float),  # of the errors that no other row shares
        ("jitter", float),  # the variance of a spike's time
        ("start_slope", float),  # how fast the trigger's input moves there, less the events being fitted
        ("end_slope", float),
        ("start_doubt", float),  # the variance of a calibrated kernel's unseen start, at each spike
        ("end_doubt", float),
        ("exposure", float),
        ("integrates", bool),
        ("channel", np.int64),
        ("back", np.int64),  # how many rows back the spike at `start` ended a row, or 0
    ],
    align=True,
)
EVENT = np.dtype(
    [
        ("time", float),
        ("amplitude", float),
        ("time_variance", float),
        ("amplitude_variance", float),
        ("covariance", float),
        ("crowding", float),  # the factor by which neighbours widen this event's error
        ("status", np.int64),
    ]
)
Rows = NDArray[Any]
Estimates = NDArray[Any]

STATUSES = ("ok", "misfit", "few-spikes", "uncertain", "gap", "out-of-range", "restarted")
OK, MISFIT, FEW_SPIKES, UNCERTAIN, GAP, OUT_OF_RANGE, RESTARTED = range(len(STATUSES))

CORE_FRACTION = 0.95
REACH_IN_CORES = 1.5
NOISE_STEPS_PER_CORE = 200


class Model(NamedTuple):
    """A machine and a signal class, as numbers. Lengths count from the response's onset."""

    table: Floats
    leak: Floats
    threshold: Floats  # inf for a crossing channel, which promises nothing by silence
    onset: float  # the lag at which a response begins
    core: float  # holds 95 % of a response; events closer than this are fitted together
    reach: float  # an event is fitted on the spikes within this
    length: float  # its tail is subtracted over this
    first_seen: float  # the lag before which a calibrated kernel is a guess
    burst_span: float
    input_noise: float
    noise_step: float
    noise_margin: float  # how far χ² may exceed the noise, with the events still sure
    restless: bool  # whether it can fire with no event


def as_estimates(events: Events) -> Estimates:
    """Events that are known exactly."""
    estimates = np.zeros(len(events), EVENT)
    estimates["time"], estimates["amplitude"] = events.time, events.amplitude
    return estimates


def _noise_margin(machine: Machine) -> float:
    """Stated noise is taken at its word. A quiet board's is mostly the calibration's error, which varies."""
    if not any(isinstance(channel.kernel, Fitted) for channel in machine.channels):
        return 1.0
    return 1.15 if machine.noise.input else np.inf


def build_model(machine: Machine, signal: Signal) -> Model:
    entries = seen_by_channels(machine, signal)
    responses = [response(channel.kernel, signal) for channel in machine.channels]
    onset = min(each.time_of_fraction(1e-12) for each in responses)
    core = max(each.time_of_fraction(CORE_FRACTION) for each in responses) - onset
    length = max(each.end for each in responses) - onset
    triggers = [channel.trigger for channel in machine.channels]
    return Model(
        pack(entries),
        np.array([entry.leak for entry in entries], float),
        np.array([t.silent_range or np.inf for t in triggers], float),
        onset,
        core,
        min(length, REACH_IN_CORES * core),
        length,
        float(machine.validity.first_seen_lag or onset),
        float(signal.burst_span if signal.burst_size > 1 else 0),
        float(machine.noise.input),
        core / NOISE_STEPS_PER_CORE,
        _noise_margin(machine),
        bool(machine.noise.input or machine.noise.offset or any(trigger.offset for trigger in triggers)),
    )
