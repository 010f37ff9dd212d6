import numpy as np
import pytest

from temloop.files.resolution import infer_tick


def irregular(count, seed=0):
    return np.cumsum(np.random.default_rng(seed).uniform(3e-5, 3e-4, count))


def printed(time, style):
    return np.array([float(style % value) for value in time.tolist()])


@pytest.mark.parametrize("style", ["%r", "%.15g", "%.9f", "%.10f"])
@pytest.mark.parametrize("tick", [62.5e-9, 1 / 84e6, 1 / 24e6, 16e-9, 2e-6, 62.5e-9 * 1.002021])
@pytest.mark.parametrize(("count", "start"), [(60, 0), (3000, 0), (300, 86400.123456789), (300, -0.02)])
def test_a_clock_shows_through_any_fine_printing(style, tick, count, start):
    time = start + np.floor(irregular(count) / tick) * tick
    assert infer_tick(printed(time, style)) == pytest.approx(tick, rel=1e-5)


@pytest.mark.parametrize(("style", "step"), [("%.6f", 1e-6), ("%.9f", 1e-9), ("%.9g", 1e-9), ("%.5e", 1e-6)])
def test_rounded_times_have_the_step_of_their_last_digit(style, step):
    time = irregular(3000)
    assert 0.1 < time[-1] < 1
    assert infer_tick(printed(time, style)) == step


def test_rounding_that_hides_the_clock_is_the_tick():
    assert infer_tick(printed(np.floor(irregular(300) * 16e6) / 16e6, "%.6f")) == 1e-6


def test_one_round_time_past_a_power_of_ten_does_not_coarsen_the_tick():
    assert infer_tick(np.append(printed(0.5 + irregular(300), "%.6f"), 1.0)) == 1e-6


@pytest.mark.parametrize("style", ["%r", "%.15g"])
@pytest.mark.parametrize("scale", [1e-6, 1, 1e6])
def test_exact_times_have_no_tick(style, scale):
    for seed, count in enumerate([0, 1, 2, 5, 13, 20, 50, 2000]):
        assert infer_tick(printed(irregular(count, seed) * scale, style)) == 0


@pytest.mark.parametrize("frequency", [1, 1.26, 5000])
def test_a_crossing_machine_at_rest_is_not_a_clock(frequency):
    idle = (np.arange(2000) + 0.5) / (2 * frequency)
    assert infer_tick(idle) == 0
    assert infer_tick(np.repeat(idle, 2)) == 0
    idle[700:704] += irregular(4) * 100 / frequency
    assert infer_tick(idle) == 0


def test_a_few_spikes_never_give_a_coarse_tick():
    assert infer_tick(np.array([0.001, 0.002, 0.004, 0.007, 0.011])) == 0
    for seed in range(50):
        assert infer_tick(np.floor(irregular(6, seed) * 16e6) / 16e6) <= 62.5e-9
