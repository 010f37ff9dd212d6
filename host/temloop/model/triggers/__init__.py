"""One module a trigger. Each owns its firing, its equation and its description; `base.Trigger` lists them."""

from temloop.model.triggers.base import Trigger
from temloop.model.triggers.crossing import Crossing
from temloop.model.triggers.integrate_and_fire import IntegrateAndFire
from temloop.model.triggers.level_crossing import LevelCrossing
from temloop.model.triggers.sigma_delta import SigmaDelta

# The one list. The command line, scenarios, the designer and calibration files take their names from it.
TRIGGERS: dict[str, type[Trigger]] = {
    kind.name: kind for kind in (IntegrateAndFire, Crossing, SigmaDelta, LevelCrossing)
}

__all__ = ["TRIGGERS", "Crossing", "IntegrateAndFire", "LevelCrossing", "SigmaDelta", "Trigger"]
