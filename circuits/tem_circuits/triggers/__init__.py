"""One module a trigger. Each lays out its own blocks, and says what they do with their drawn values."""

from tem_circuits.triggers.base import Trigger
from tem_circuits.triggers.crossing import Compare
from tem_circuits.triggers.integrate_and_fire import Integrate
from tem_circuits.triggers.level_crossing import Follow
from tem_circuits.triggers.sigma_delta import Modulate

# By the names of temloop's triggers, which this package can't import. A test keeps the two in step.
TRIGGERS: dict[str, type[Trigger]] = {
    "integrate-and-fire": Integrate,
    "crossing": Compare,
    "sigma-delta": Modulate,
    "level-crossing": Follow,
}

__all__ = ["TRIGGERS", "Compare", "Follow", "Integrate", "Modulate", "Trigger"]
