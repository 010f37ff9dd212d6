"""ngspice's response of each filter against transfer functions written out here."""

import numpy as np
import pytest
from scipy import signal

from tem_circuits import passives
from tem_circuits.errors import DesignError
from tem_circuits.parts import engineering, preferred
from tem_circuits.simulation import record_node
from tem_circuits.spec import Filter
from tem_circuits.triggers import Compare
from tests.circuits.boards import T, amplifier_gain, board, pulses

NEAR_IDEAL = {"tolerance": 0.0, "resistor_series": "E192", "opamp": {"offset": 0.0, "gain_bandwidth": 1e9}}
STEP = (T * np.array([0, 0.995, 1.005, 2]), np.array([0, 0, 4.0, 4.0]))
# A slow reference keeps the trigger's edges from costing solver steps.
IDLE_TRIGGER = Compare(1e-30, 1.0)
BESSEL = np.polynomial.Polynomial([1, 1, 3 / 7, 2 / 21, 1 / 105])


def closed_form(exponents, nominal, time, value):
    """The response of Π (1 − D(s)/D(α)) / (s − α) with D a Bessel delay, in units of T."""
    s = np.polynomial.Polynomial([0, 1])
    above, below = s ** int(nominal.derivative), s**0
    for exponent in exponents:
        if nominal.cancelled:
            above, below = above * ((BESSEL - BESSEL(exponent)) // (s - exponent)), below * BESSEL
        else:
            below = below * (s - exponent)
    return signal.lsim((above.coef.real[::-1], below.coef.real[::-1]), value, time)[1]


@pytest.mark.parametrize(
    ("nominal", "exponents", "changes"),
    [
        (Filter(T, (500.0, 1000.0)), [-0.5, -1], {}),
        (Filter(T, (500.0, 500.0, 1000.0, 2000.0)), [-0.5, -0.5, -1, -2], {}),
        (Filter(T, (0.0, 0.0)), [-0.25, -0.25], {}),
        (Filter(T, frequencies=(1000.0,)), [-0.25 + 1j, -0.25 - 1j], {}),
        (Filter(T, frequencies=(2000.0,)), [-0.2010 + 2j, -0.2010 - 2j], {"quality": 5}),
        (Filter(T, (1000.0, 2000.0), cancelled=False), [-1, -2], {}),
        (Filter(T, (500.0, 1000.0), derivative=True), [-0.5, -1], {}),
        (Filter(T, frequencies=(1000.0,), derivative=True), [-0.25 + 1j, -0.25 - 1j], {}),
    ],
    ids=["rc", "order-4", "b-spline", "resonator", "fast-resonator", "plain", "steps", "resonator-steps"],
)
def test_near_ideal_filter_matches_its_transfer_function(nominal, exponents, changes):
    time, value = STEP if nominal.derivative else pulses([1], [4.5], 2)
    circuit = board(nominal, IDLE_TRIGGER, loudest=(time, value), **NEAR_IDEAL, **changes)
    grid = np.linspace(0, 10, 2001)
    steps, volts = record_node(
        circuit, np.append(time, 10 * T), np.append(value, value[-1]), circuit.lanes[0].output
    )
    got = np.interp(T * grid, steps, volts)
    expected = closed_form(exponents, nominal, grid, np.interp(T * grid, time, value))
    expected *= got @ expected / (expected @ expected)
    smooth = np.abs(grid - 1) > 0.02
    # What is left is the rounding to E192, up to 0.6 % a resistor.
    assert np.abs(got - expected)[smooth].max() < 0.01 * np.abs(expected).max()
    assert 0.8 < np.abs(got).max() < 4.0
    if nominal.cancelled:
        assert np.abs(got[grid > 3 + 1.5 * len(exponents)]).max() < 0.01 * np.abs(got).max()


def test_rc_espline_matches_the_transfer_function_of_its_drawn_parts(monkeypatch):
    # The formula's parts are ideal: the capacitors absorb nothing, and the op-amps have no limits.
    monkeypatch.setattr(passives, "ABSORBED_SHARE", 1e-6)
    opamp = {"offset": 0.0, "bias": 0.0, "gain": 1e9, "gain_bandwidth": 1e10}
    circuit = board(trigger=IDLE_TRIGGER, opamp=opamp, solver={"max_step": T / 1000})
    values = {part.name: part.value for part in circuit.parts}
    s = np.polynomial.Polynomial([0, 1 / T])
    above = below = s**0
    for stage in "12":

        def parts(block, names):
            return [values[f"ch0.{block}.{name}"] for name in names.split()]

        delay = s**0
        for section in "ab":
            r1, r2, c1, c2 = parts(f"delay{stage}{section}", "R1 R2 C1 C2")
            delay *= 1 + s * (r1 + r2) * c2 + s**2 * r1 * r2 * c1 * c2
        gain, boost = amplifier_gain(values, f"gain{stage}"), np.divide(*parts(f"cancel{stage}", "R2 R1"))
        resistance, capacitance = parts(f"pole{stage}", "R1 C1")
        above = above * gain * ((1 + boost) * delay - boost)
        below = (
            below * (1 + s * (resistance + (stage == "1") * values["ch0.protected.R1"]) * capacitance) * delay
        )
    time, value = pulses([1], [4.5], 8)
    grid = np.linspace(0, 8, 1601)
    expected = signal.lsim((above.coef[::-1], below.coef[::-1]), np.interp(T * grid, time, value), grid)[1]
    got = np.interp(T * grid, *record_node(circuit, time, value, circuit.lanes[0].output))
    # Left is the solver's error. The capacitors' usual absorption alone would be several times this bound.
    assert np.abs(got - got[0] - expected).max() < 3e-5 * expected.max()


@pytest.mark.parametrize(
    ("value", "series", "expected"),
    [
        (4.5e3, "E12", 4.7e3),
        (9.6e-9, "E12", 1e-8),
        (2.9, "E24", 3.0),
        (45e3, "E96", 45.3e3),
        (9.19, "E192", 9.2),
    ],
)
def test_rounding_to_a_series(value, series, expected):
    assert preferred(value, series) == expected


def test_numbers_are_written_as_spice_reads_them():
    values = (4.7e-9, 1e4, 1.5e6, 1e-3, 0, -2.5e-5, 999.99999999)
    assert [engineering(value) for value in values] == ["4.7n", "10k", "1.5Meg", "1m", "0", "-25u", "1k"]


def test_parts_are_series_values_drawn_within_their_tolerance_from_the_seed():
    first, again, other = (
        board(seed=seed, resistor_series="E6", capacitor_series="E6") for seed in (1, 1, 2)
    )
    assert first == again
    passive = [part for part in first.parts if part.unit in ("ohm", "F")]
    assert {f"{part.nominal:.3e}"[:5] for part in passive} <= {
        "1.000",
        "1.500",
        "2.200",
        "3.300",
        "4.700",
        "6.800",
    }
    errors = np.array([part.value / part.nominal - 1 for part in passive])
    assert -0.02 <= errors.min() < -0.015 < 0.015 < errors.max() <= 0.02
    for one, two in zip(first.parts, other.parts, strict=True):
        assert (one.name, one.nominal) == (two.name, two.nominal)
        assert one.value != two.value


@pytest.mark.parametrize(
    ("nominal", "message"),
    [(Filter(T, (-100.0, 500.0)), "unstable"), (Filter(T, frequencies=(5000.0,)), "above π/T")],
)
def test_a_kernel_with_no_circuit_is_refused(nominal, message):
    with pytest.raises(DesignError, match=message):
        board(nominal)
