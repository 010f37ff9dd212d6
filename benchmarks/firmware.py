"""The Uno firmware in simavr: its highest lossless spike rate, beside the profile that stands for it.

Run with `python -m benchmarks.firmware`. The tests drive the firmware through these functions too.
"""

import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np

from temloop.bench.mcu import receive, transmit
from temloop.files.tables import format_spikes
from temloop.model.records import Spikes
from temloop.scenario.mcu import McuSettings

SOURCE = Path(__file__).parents[1] / "firmware_sim" / "avr"
# simavr has a perfect clock and no synchroniser.
UNO = McuSettings(profile="atmega328p", clock_error_ppm=0)
SUSTAINED_SECONDS = 4.0
BURST_SPIKES = 100
# What docs/firmware.md promises: spikes a second, and the share by which the profile may be the slower.
LEAST_SUSTAINED, LEAST_IN_A_BURST, MOST_SHORTFALL = 15_800, 82_000, 0.01


def build(folder: Path) -> None:
    subprocess.run(["make", "-s", "-C", SOURCE, f"BUILD={folder}", "firmware", "harness"], check=True)


def run_firmware(folder: Path, spikes: Spikes, *, stop: float, reset: float | None = None) -> bytes:
    """The bytes that the built firmware sends for these spikes."""
    command = [folder / "harness", folder / "firmware.elf", str(stop), *([str(reset)] if reset else [])]
    return subprocess.run(
        command, input=format_spikes(spikes).encode(), stdout=subprocess.PIPE, check=True
    ).stdout


def spikes_at(times: np.ndarray) -> Spikes:
    polarity = np.random.default_rng(0).choice([-1, 1], len(times))
    return Spikes(times, np.zeros(len(times), int), polarity)


def steady(rate: float, count: int) -> Spikes:
    return spikes_at(0.001 + np.arange(count) / rate)


def sustained(rate: float) -> Spikes:
    return steady(rate, int(rate * SUSTAINED_SECONDS))


def burst(rate: float) -> Spikes:
    return steady(rate, BURST_SPIKES)


def highest_rate(is_lossless: Callable[[float], bool]) -> float:
    low, high = 1e4, 1e6
    while high / low > 1.002:
        middle = (low * high) ** 0.5
        low, high = (middle, high) if is_lossless(middle) else (low, middle)
    return low


def main() -> bool:
    met = True
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        build(folder)

        def firmware(spikes: Spikes) -> bool:
            return len(receive(run_firmware(folder, spikes, stop=spikes.time[-1] + 0.01)).spikes) == len(
                spikes
            )

        def emulator(spikes: Spikes) -> bool:
            return len(transmit(spikes, UNO, duration=0, seed=0).spikes) == len(spikes)

        trains = [
            (f"sustained for {SUSTAINED_SECONDS:g} s", LEAST_SUSTAINED, sustained),
            (f"a burst of {BURST_SPIKES}", LEAST_IN_A_BURST, burst),
        ]
        print(f"Highest lossless rate, spikes/s. The profile may be up to {MOST_SHORTFALL:.0%} the slower.")
        print(f"{'':20}{'promised':>10}{'firmware in simavr':>21}{'atmega328p profile':>21}")
        for label, promised, train in trains:
            real, modelled = (
                highest_rate(lambda r, run=run, train=train: run(train(r))) for run in (firmware, emulator)
            )
            kept = max(promised, (1 - MOST_SHORTFALL) * real) <= modelled <= real
            print(f"{label:20}{promised:10,}{real:21,.0f}{modelled:21,.0f}{'' if kept else '   MISSED'}")
            met &= kept
    return met


if __name__ == "__main__":
    raise SystemExit(not main())
