"""Parts from the catalogue."""

import pytest

from tem_circuits import passives
from tem_circuits.errors import DesignError
from tem_circuits.picking import CHOICES, Wish, pick_chips
from tem_circuits.templates import signal_pins


@pytest.mark.parametrize("chip", [chip for chips in CHOICES.values() for chip in chips], ids=lambda c: c.name)
def test_each_pin_of_a_package_is_used_once(chip):
    assert chip.manufacturer and chip.source
    for package in chip.packages:
        pins = [pin for unit in package.units for pin in unit] + list(package.power)
        assert len(set(pins)) == len(pins) and max(pins) <= int(package.name.partition("-")[2])
        assert {len(unit) for unit in package.units} == {len(signal_pins(chip.kind))}


def test_the_choice_follows_the_speed_and_the_supply():
    usual, fast, high = (pick_chips(*need, {}) for need in ((1e-3, 5), (2e-5, 5), (1e-3, 12)))
    assert usual.shortfalls == fast.shortfalls == high.shortfalls == ()
    assert usual.chips.opamp.gain_bandwidth < 50e6 <= fast.chips.opamp.gain_bandwidth
    assert usual.chips.switch.most_supply < 12 <= high.chips.switch.most_supply


def test_a_figure_that_no_part_meets_is_named_and_nothing_is_offered_for_sale():
    chips, (sentence,) = pick_chips(1e-3, 5, {"opamp": Wish(figures={"noise": 1e-10})})
    assert "no op-amp in the catalogue meets the design's noise of 100pV/√Hz" in sentence
    assert chips.opamp.noise == 1e-10 and not chips.opamp.packages[0].part_number


def test_a_named_part_is_taken_and_its_shortfall_told():
    chips, shortfalls = pick_chips(1e-4, 5, {"opamp": Wish("tl074h")})
    assert chips.opamp.name == "TL072H" and "gain bandwidth of 10MHz or more" in shortfalls[0]
    with pytest.raises(DesignError, match=r"no op-amp 'LM741'; it has OPA192, "):
        pick_chips(1e-3, 5, {"opamp": Wish("LM741")})


def test_part_numbers_follow_the_makers_schemes():
    assert passives.resistor(22.1e3, 0.001).package.part_number == "RT0805BRD0722K1L"
    assert passives.capacitor(10e-9, 0.02, None).package.part_number == "C0805C103G5GACTU"
    assert passives.capacitor(100e-9, 0.1, "X7R").package.part_number == "C0805C104K5RACTU"
    assert passives.capacitor(10e-9, 0.001, None).package.part_number == ""
