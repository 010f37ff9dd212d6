"""Fit a machine to the spikes that known events caused, with no knowledge of the circuit."""

from temloop.calibration.procedure import calibrate
from temloop.calibration.result import Calibration, Quality

__all__ = ["Calibration", "Quality", "calibrate"]
