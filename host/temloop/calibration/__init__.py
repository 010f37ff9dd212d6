"""Fit a machine to the spikes that known events caused, with no knowledge of the circuit."""

import lazy_loader

# Reading a calibration must not wait for the SciPy modules that fitting one needs.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
