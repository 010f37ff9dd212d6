"""Try many boards of a scenario, over a grid of its keys."""
