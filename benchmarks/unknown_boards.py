"""Calibrate boards of other topologies from their spikes alone.

Run with `python -m benchmarks.unknown_boards`. Each filter is a user's own subcircuit in ngspice.
Calibration gets no scenario, kernel or time scale.
"""

import tempfile
from pathlib import Path

from temloop import calibrate, decode, load_scenario
from temloop.bench.engines import board_for
from temloop.bench.trial import record
from temloop.model.score import score

# T in seconds, and the filter.
BOARDS = {
    "Sallen-Key low-pass": (
        50e-6,
        "R1 in a 10k\nR2 a b 10k\nC1 a out 2.7n\nC2 b 0 1.2n\nXU1 b out out tem_opamp",
    ),
    "CR-RC-RC bipolar shaper": (
        0.1,
        "R1 in a 100k\nC1 a 0 330n\nXU1 a b b tem_opamp\nC2 b c 470n\nR2 c 0 100k\n"
        "XU2 c d d tem_opamp\nR3 d out 100k\nC3 out 0 220n",
    ),
}
SCENARIO = """
[machine]
encoder = "integrate-and-fire"
threshold = {threshold}
channels = [{{ kernel = "b-spline", degree = 1, support = {support} }}]

[signal]
kind = "pulses"
pulse = {{ shape = "cos2", width = {width} }}

[stimulus]
count = 16
amplitude = [2, 4.5]
spacing = [{least}, {most}]

[circuit.filter]
file = "filter.cir"

[board]
profile = "stm32f4"
baud = "4M"
"""


def try_board(name, seed=0):
    scale, netlist = BOARDS[name]
    width = scale / 20
    text = SCENARIO.format(
        threshold=width * scale**2 / 24, support=2 * scale, width=width, least=4 * scale, most=5 * scale
    )
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "filter.cir").write_text(f".subckt unknown in out\n{netlist}\n.ends\n")
        Path(folder, "board.toml").write_text(text)
        scenario = load_scenario(Path(folder, "board.toml"))
        circuit = board_for(scenario, "spice", seed=seed)
        known, test = (record(scenario, each, circuit, seed=seed) for each in ("calibration", "test"))
    calibration = calibrate(known.capture.spikes, known.stimulus.events)
    return score(decode(test.capture.spikes, *calibration.setup()), test.stimulus.events, scale)


def main() -> bool:
    met = True
    for name, (scale, _) in BOARDS.items():
        result = try_board(name)
        print(
            f"{name}, T = {scale:g} s: {result.found} found, {result.missed} missed, "
            f"{result.invented} invented, {result.flagged} flagged; "
            f"rms {result.time_rms:.1e} T and {result.amplitude_rms:.4%} (target: 2e-4 T, 0.05 %)"
        )
        met &= (
            not (result.missed or result.invented) and result.time_rms < 2e-4 and result.amplitude_rms < 5e-4
        )
    return met


if __name__ == "__main__":
    raise SystemExit(not main())
