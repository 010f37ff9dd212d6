"""The blocks and the macromodels on their own, in the ngspice program."""

import math
import re
import subprocess
from importlib.resources import files

import pytest

from tem_circuits.templates import SUPPLIES, pins_of, text_of

KINDS = sorted(
    path.name.removesuffix(".subckt")
    for folder in ("blocks", "macromodels")
    for path in (files("tem_circuits") / folder).iterdir()
)
RAILS = (".global vpos vneg vlogic", "Vpos vpos 0 5", "Vneg vneg 0 -5", "Vlogic vlogic 0 5")


def measure(folder, *lines):
    deck = folder / "block.cir"
    deck.write_text("\n".join(["* block", *RAILS, *map(text_of, KINDS), *lines, ".end"]))
    result = subprocess.run(["ngspice", "-b", deck], capture_output=True, text=True, check=True)
    return {name: float(value) for name, value in re.findall(r"(?m)^([a-z]+)\s+=\s+(\S+)", result.stdout)}


def test_every_file_runs_with_its_defaults(tmp_path):
    lines = []
    for kind in KINDS:
        nodes = [pin if pin in SUPPLIES else f"{kind}_{pin}" for pin in pins_of(kind)]
        lines += [f"X{kind} {' '.join(nodes)} tem_{kind}"]
        lines += [f"R{node} {node} 0 10k" for node in nodes if node not in SUPPLIES]
    found = measure(tmp_path, *lines, ".tran 1u 10u", ".meas tran level find v(voltage_reference_out) at=9u")
    assert found == pytest.approx({"level": 2.5}, rel=1e-4)


def test_opamp_has_its_offset_bandwidth_slew_rate_and_rails(tmp_path):
    found = measure(
        tmp_path,
        "V1 in 0 PWL(0 0 1u 0 1.001u 10m 3u 10m 3.001u 4 10u 4 10.001u 6)",
        "X1 in out out vpos vneg tem_op_amp params: vos=1m gbw=1Meg slew=1Meg headroom=0.5",
        ".tran 2n 13u 0 2n",
        ".meas tran offset find v(out) at=0.5u",
        ".meas tran lag when v(out)=7.3212m",
        ".meas tran slew trig v(out) val=1 rise=1 targ v(out) val=3 rise=1",
        ".meas tran rail max v(out)",
    )
    assert found["offset"] == pytest.approx(1e-3, rel=1e-3)
    assert found["lag"] - 1e-6 == pytest.approx(159.2e-9, rel=0.01)  # 1 / (2π · 1 MHz)
    assert found["slew"] == pytest.approx(2e-6, rel=1e-3)
    assert found["rail"] == pytest.approx(4.5, abs=0.011)


def test_opamp_draws_its_bias_current_and_feels_its_supply(tmp_path):
    found = measure(
        tmp_path,
        "R1 in 0 1Meg",
        "X1 in biased biased vpos vneg tem_op_amp params: bias=10n",
        "X2 0 moved moved vpos vneg tem_op_amp params: psrr=1e-4 span=9",
        ".tran 1u 3u",
        ".meas tran biased find v(biased) at=2u",
        ".meas tran moved find v(moved) at=2u",
    )
    assert found == pytest.approx({"biased": -10e-3, "moved": 1e-4}, rel=1e-3)


@pytest.mark.parametrize("overdrive", [5e-3, 50e-3])
def test_comparator_is_slower_at_a_small_overdrive(tmp_path, overdrive):
    found = measure(
        tmp_path,
        f"V1 in 0 PWL(0 -0.1 1u -0.1 1.0001u {overdrive})",
        "X1 in 0 out vpos vneg vlogic tem_comparator params: delay=100n lag=50n",
        ".tran 1n 2u 0 1n",
        ".meas tran edge when v(out)=2.5 rise=1",
    )
    assert found["edge"] - 1e-6 == pytest.approx(100e-9 + 50e-9 * math.log(1 + 0.1 / overdrive), rel=0.01)


def test_comparator_has_its_offset_and_hysteresis(tmp_path):
    found = measure(
        tmp_path,
        "V1 in 0 PWL(0 -20m 1m 20m 2m -20m)",
        "X1 in 0 out vpos vneg vlogic tem_comparator params: vos=1m hysteresis=4m",
        ".tran 1u 2m",
        ".meas tran up find v(in) when v(out)=2.5 rise=1",
        ".meas tran down find v(in) when v(out)=2.5 fall=1",
    )
    assert found == pytest.approx({"up": 1e-3, "down": -3e-3}, abs=1e-5)


def test_a_comparator_that_chatters_gives_one_pulse_of_the_timing_parts_width(tmp_path):
    found = measure(
        tmp_path,
        "V1 above 0 PWL(0 0 1u 0 1.01u 5 1.1u 5 1.11u 0 1.3u 0 1.31u 5 1.5u 5 1.51u 0)",
        "V2 below 0 PWL(0 5 0.1u 5 0.11u 0)",
        "X1 above below tripped polarity negative up down spike tem_spike_logic params: r1=10k c1=330p",
        ".tran 10n 12u",
        ".meas tran first when v(spike)=2.5 rise=1 from=0.9u",
        ".meas tran last when v(spike)=2.5 fall=last",
        ".meas tran sign find v(polarity) at=2u",
        ".meas tran other max v(down) from=0.9u",
    )
    assert found["last"] - found["first"] == pytest.approx(0.7 * 10e3 * 400e-12, rel=2e-3)
    assert found["sign"] > 4.5 and found["other"] < 0.5


def test_switch_has_its_on_resistance_and_injects_its_charge(tmp_path):
    found = measure(
        tmp_path,
        "V1 control 0 PWL(0 5 1u 5 1.001u 0)",
        "X1 held 0 control vpos vneg tem_switch params: ron=40 charge=2p",
        "C1 held 0 1n",
        "X2 loaded 0 control vpos vneg tem_switch params: ron=40",
        "I1 0 loaded PWL(0 1m 0.5u 1m 0.6u 0)",
        "R1 loaded 0 1G",
        ".tran 1n 2u",
        ".meas tran drop find v(loaded) at=0.4u",
        ".meas tran step find v(held) at=1.9u",
    )
    assert found == pytest.approx({"drop": 0.04, "step": -2e-3}, rel=0.03)
