"""The two ways in which building or running a circuit fails."""


class DesignError(ValueError):
    """The request, or a model file that it names, can't be made into a circuit."""


class SpiceError(RuntimeError):
    """ngspice is missing, or it failed, hung or crashed."""
