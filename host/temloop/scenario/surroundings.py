"""The scenario's [surroundings] table: what the bench does to the board."""

from typing import Annotated

from pydantic import Field

from temloop.scenario.values import NotNegative, Quantity, Table

Degrees = Annotated[Quantity, Field(ge=-100, le=100)]


class SurroundingsSettings(Table):
    """`hum` at the input and `ripple` on the positive supply are peak volts, and are always there.

    The others come after the calibration: the signal source's own offset, which a drawn board is trimmed for;
    how far that then drifts; degrees gained before the test; and degrees gained in its course.
    """

    hum: NotNegative = 0.0
    mains: Annotated[Quantity, Field(ge=10, le=1000)] = 50.0
    ripple: Annotated[Quantity, Field(ge=0, le=1)] = 0.0
    source_offset: Quantity = 0.0
    source_drift: Quantity = 0.0
    temperature_step: Degrees = 0.0
    temperature_ramp: Degrees = 0.0

    @property
    def causes(self) -> dict[str, float]:
        """Those that act, by key."""
        return {key: value for key, value in self if value and key != "mains"}

    def only(self, *keys: str) -> "SurroundingsSettings":
        return self.model_copy(update=dict.fromkeys(self.causes.keys() - keys, 0.0))
