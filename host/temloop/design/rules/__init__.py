"""How to choose each trigger, and the paper's conditions on it: one module a trigger."""

from typing import Any

from temloop.design.requirements import trigger_title
from temloop.design.rules.base import Rules
from temloop.design.rules.biased import BiasedFiringRules, SigmaDeltaRules
from temloop.design.rules.crossing import CrossingRules
from temloop.design.rules.integrate_and_fire import FiringRules
from temloop.design.rules.level_crossing import LevelRules
from temloop.model.triggers import Crossing, IntegrateAndFire, LevelCrossing, SigmaDelta

# By each trigger's `title`.
RULES: dict[str, Rules[Any]] = {
    IntegrateAndFire.name: FiringRules(),
    trigger_title(IntegrateAndFire.name, biased=True): BiasedFiringRules(),
    Crossing.name: CrossingRules(),
    SigmaDelta.name: SigmaDeltaRules(),
    LevelCrossing.name: LevelRules(),
}

__all__ = ["RULES", "Rules"]
