"""How to choose each trigger, and the paper's conditions on it: one module a trigger."""

from typing import Any

from temloop.design.rules.base import Rules
from temloop.design.rules.crossing import CrossingRules
from temloop.design.rules.integrate_and_fire import FiringRules

RULES: dict[str, Rules[Any]] = {"integrate-and-fire": FiringRules(), "crossing": CrossingRules()}

__all__ = ["RULES", "Rules"]
