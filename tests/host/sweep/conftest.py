import pytest

from temloop.scenario import parse_scenario

SMALL = """
engine = "model"
[machine]
encoder = "integrate-and-fire"
threshold = 1.2e-8
[[machine.channels]]
kernel = "rc"
decay_rates = [1000]
[signal]
kind = "pulses"
pulse = { shape = "cos2", width = "250us" }
[stimulus]
count = 4
amplitude = [2, 4.5]
spacing = ["3.5ms", "5ms"]
[calibration]
count = 12
"""


@pytest.fixture(scope="session")
def small():
    """One RC pole and a few pulses: the cheapest board to calibrate."""
    return parse_scenario(SMALL, name="small")
