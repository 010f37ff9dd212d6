import math

import numpy as np
import pytest
from scipy import integrate, interpolate, special

from temloop import ESpline, Events, InputError, Pulse, Rational, Sampled, Signal
from temloop.model.signal import render, response


@pytest.mark.parametrize("scale", [1e-9, 1.0, 120.0])
def test_the_second_order_e_spline_is_a_sine_arch(scale):
    frequency, time = np.pi / 3 / scale, np.linspace(0, 2, 101) * scale
    expected = np.sin(frequency * np.minimum(time, 2 * scale - time)) / frequency
    shape = response(ESpline(2 * scale, frequencies=[frequency]))
    np.testing.assert_allclose(shape(time), expected, atol=1e-14 * scale)
    assert not shape([-scale, 2.5 * scale]).any()


@pytest.mark.parametrize("degree", [0, 1, 3, 7])
def test_b_splines_match_scipy(degree):
    time = np.linspace(0.01, degree + 0.99, 77)
    expected = interpolate.BSpline.basis_element(np.arange(degree + 2))(time)
    np.testing.assert_allclose(response(ESpline.b_spline(degree + 1, degree))(time), expected, atol=1e-13)


def test_an_e_spline_has_its_closed_form_laplace_transform():
    kernel = ESpline(2.5, frequencies=[2.0], decay_rates=[3.0, 3.0, 0.0])
    shape, s = response(kernel), 0.7
    expected = np.prod([(1 - np.exp((alpha - s) * 0.5)) / (s - alpha) for alpha in (2j, -2j, -3, -3, 0)])
    found = integrate.quad(lambda t: shape(t) * math.exp(-s * t), 0, 2.5, points=[0.5, 1, 1.5, 2])[0]
    assert found == pytest.approx(expected.real, rel=1e-11)


def test_an_rc_chain_keeps_its_tail():
    time = np.array([0.1, 1, 5, 20])
    np.testing.assert_allclose(response(Rational([1.0, 1.0]))(time), time * np.exp(-time), atol=1e-14)


def test_samples_are_joined_by_straight_lines():
    assert response(Sampled(2.0, [0, 4, 1]))([0.25, 1.5]) == pytest.approx([1, 2.5])


def test_a_derivative_kernel_sees_a_step_as_the_kernel_and_a_dirac_as_its_slope():
    kernel = ESpline(2.0, frequencies=[1.0], derivative=True)
    assert response(kernel, Signal("steps"))(0.4) == pytest.approx(math.sin(0.4))
    assert response(kernel)(0.4) == pytest.approx(math.cos(0.4))


def test_a_gaussian_through_an_rc_pole_is_the_textbook_curve():
    sigma, time = 0.3 / math.sqrt(8 * math.log(2)), np.linspace(-0.5, 4, 30)
    rise = special.erfc((sigma**2 - time) / (sigma * math.sqrt(2)))
    expected = sigma * math.sqrt(math.pi / 2) * np.exp(sigma**2 / 2 - time) * rise
    shape = response(Rational([1.0]), Signal("pulses", pulse=Pulse("gaussian", 0.3)))
    np.testing.assert_allclose(shape(time), expected, atol=1e-13)


def test_the_leaky_integral_has_its_closed_form():
    held, last = response(ESpline.b_spline(1.0, 0)).integral(3.0)
    assert (held(0.4), last) == pytest.approx(((1 - math.exp(-1.2)) / 3, (1 - math.exp(-3)) / 3), rel=1e-13)


@pytest.mark.parametrize(
    ("pulse", "area"),
    [
        (None, 1.0),
        (Pulse("cos2", 0.2), 0.1),
        (Pulse("rectangular", 0.2), 0.2),
        (Pulse("gaussian", 0.1), 0.1 * math.sqrt(math.pi / math.log(16))),
        (Pulse("sampled", 0.2, samples=[0, 5, 0]), 0.1),
    ],
)
def test_a_rendered_event_keeps_its_area_and_centre(pulse, area):
    signal = Signal("pulses" if pulse else "diracs", pulse=pulse)
    wave = render(Events([1.0], [3.0]), signal, duration=2.0, edge=0.01)
    assert np.trapezoid(wave.value, wave.time) == pytest.approx(3 * area)
    assert np.trapezoid(wave.value * wave.time, wave.time) == pytest.approx(3 * area)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: ESpline(2.0), "1 to 16 exponents"),
        (lambda: ESpline(-1.0, decay_rates=[1]), "support must be above 0"),
        (lambda: ESpline(2.0, frequencies=[math.nan]), "finite"),
        (lambda: Sampled(1.0, [0, 0]), "all zero"),
        (lambda: Signal(burst_size=2), "needs a burst_span"),
        (lambda: response(ESpline.b_spline(2, 1), Signal("steps")), "derivative = true"),
        (lambda: response(ESpline.b_spline(1, 0, derivative=True)), "jumps"),
    ],
)
def test_impossible_settings_are_named(build, message):
    with pytest.raises(InputError, match=message):
        build()
