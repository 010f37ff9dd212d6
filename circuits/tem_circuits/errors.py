"""The ways in which building or running a circuit fails."""


class DesignError(ValueError):
    """The request, or a model file that it names, can't be made into a circuit."""


class SpiceError(RuntimeError):
    """ngspice gave no result: it is missing or badly installed, or see RunError."""


class RunError(SpiceError):
    """ngspice started, and then failed, hung or crashed."""
