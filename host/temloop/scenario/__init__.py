"""Scenario files: a machine, a signal class, and the bench to try them on."""

from temloop.scenario.loading import (
    Engine,
    Scenario,
    example_names,
    example_text,
    load_scenario,
    parse_scenario,
)

__all__ = ["Engine", "Scenario", "example_names", "example_text", "load_scenario", "parse_scenario"]
