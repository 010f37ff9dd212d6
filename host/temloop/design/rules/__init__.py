"""How to choose each trigger, and the paper's conditions on it: one module a trigger."""

from typing import Any

from temloop.design.rules.base import Rules
from temloop.design.rules.biased import BiasedFiringRules, SigmaDeltaRules
from temloop.design.rules.crossing import CrossingRules
from temloop.design.rules.integrate_and_fire import FiringRules
from temloop.design.rules.level_crossing import LevelRules

# By each trigger's `title`.
RULES: dict[str, Rules[Any]] = {
    "integrate-and-fire": FiringRules(),
    "biased integrate-and-fire": BiasedFiringRules(),
    "crossing": CrossingRules(),
    "sigma-delta": SigmaDeltaRules(),
    "level-crossing": LevelRules(),
}

__all__ = ["RULES", "Rules"]
