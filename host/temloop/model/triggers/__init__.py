"""One module a trigger. Each owns its firing, its equation and its description; `base.Trigger` lists them."""

from temloop.model.triggers.base import Trigger
from temloop.model.triggers.crossing import Crossing
from temloop.model.triggers.integrate_and_fire import IntegrateAndFire

# Calibration takes the first that recognises a channel's spikes.
TRIGGERS: dict[str, type[Trigger]] = {kind.name: kind for kind in (Crossing, IntegrateAndFire)}

__all__ = ["TRIGGERS", "Crossing", "IntegrateAndFire", "Trigger"]
