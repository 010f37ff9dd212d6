"""The parts' own noise, against ngspice's `.noise` analysis and closed forms."""

import re
import subprocess
from dataclasses import replace

import numpy as np
import pytest
from scipy import signal

from tem_circuits.deck import write_deck
from tem_circuits.noise import densities, drawn_noise, noise_times
from tem_circuits.spec import Filter
from tem_circuits.triggers import Compare
from tests.circuits.boards import RC_ESPLINE, T, amplifier_gain, board


def total(circuit, frequencies):
    return np.sum(list(densities(circuit, circuit.lanes[0], frequencies).values()), axis=0)


@pytest.mark.parametrize("nominal", [RC_ESPLINE, Filter(T, frequencies=(1000.0,))], ids=["rc", "resonator"])
def test_spectrum_is_the_one_that_ngspice_finds(tmp_path, nominal):
    circuit = board(nominal, Compare(1e-30, 1.0))
    lane = replace(circuit.lanes[0], trigger=(), generator=None, watched="")
    circuit = replace(circuit, lanes=(lane,))
    deck = write_deck(circuit, np.array([0, T]), np.zeros(2), seed=0)
    deck = re.sub(r"(?m)^\.(tran|meas|save).*\n", "", deck).replace("Vin in 0", "Vin in 0 dc 0 ac 1")
    analysis = f".noise v({lane.output}) Vin dec 2 1 10k\n.print noise onoise_spectrum\n.end\n"
    (tmp_path / "noise.cir").write_text(deck.removesuffix(".end\n") + analysis)
    printed = subprocess.run(["ngspice", "-b", "noise.cir"], cwd=tmp_path, capture_output=True, text=True)
    frequencies, theirs = np.array(re.findall(r"(?m)^\d+\t(\S+)\t(\S+)", printed.stdout), float).T
    assert len(frequencies) == 9
    assert np.sqrt(total(circuit, frequencies)) == pytest.approx(theirs, rel=0.01)


def test_an_rc_pole_has_the_noise_of_its_capacitor():
    circuit = board(Filter(T, (1000.0,), cancelled=False), Compare(1e-30, 1.0))
    values, frequencies = circuit.values, np.geomspace(1e-2, 1e6, 4000)
    found = densities(circuit, circuit.lanes[0], frequencies)
    power = np.trapezoid(found["ch0.pole1.R1"] + found["ch0.protected.R1"], frequencies)
    gain = amplifier_gain(values, "gain1a") * amplifier_gain(values, "gain1b")
    assert power / gain**2 == pytest.approx(1.380649e-23 * 300.15 / values["ch0.pole1.C1"], rel=0.02)


def test_drawn_noise_has_that_spectrum():
    circuit = board()
    time = noise_times(circuit, 4000 * T)
    volts = drawn_noise(circuit, circuit.lanes[0], time, seed=1)
    frequencies, found = (each[4:400] for each in signal.welch(volts, 1 / time[1], nperseg=2048))
    assert np.median(found / total(circuit, frequencies)) == pytest.approx(1, abs=0.05)
