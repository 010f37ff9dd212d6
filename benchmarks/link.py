"""What the link costs: bytes a spike, parsing speed, and memory. Run with `python -m benchmarks.link`."""

import tempfile
import time
import tracemalloc
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from temloop.bench.mcu import mcu_stream
from temloop.files.tables import format_spikes
from temloop.link.receiver import Receiver
from temloop.link.sources import iter_spikes
from temloop.model.records import Spikes
from temloop.scenario.mcu import McuSettings

BURST_SPIKES, SPIKE_SPACING, BURST_PERIOD = 35, 35e-6, 4e-3
BURSTS_PER_BATCH = 1000
SERIAL_READ_BYTES = 4096


def bursts(count: int) -> Iterator[Spikes]:
    """At least `count` spikes, as dense as the bundled example's."""
    rng = np.random.default_rng(0)
    for first in range(0, -(-count // BURST_SPIKES), BURSTS_PER_BATCH):
        starts = BURST_PERIOD * (first + np.arange(BURSTS_PER_BATCH))
        spacings = rng.uniform(SPIKE_SPACING, 2 * SPIKE_SPACING, (BURSTS_PER_BATCH, BURST_SPIKES))
        times = (starts[:, None] + spacings.cumsum(axis=1)).ravel()
        yield Spikes(times, np.zeros(len(times), int), rng.choice([-1, 1], len(times)))


def record(path: Path, count: int) -> None:
    with path.open("wb") as file:
        file.writelines(sent.data for sent in mcu_stream(bursts(count), McuSettings(), seed=0))


def peak_megabytes(path: Path) -> tuple[int, float]:
    """The spike count, and the most memory that was allocated while reading the recording."""
    tracemalloc.start()
    count = sum(map(len, iter_spikes(path)))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return count, peak / 1e6


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        small, large = Path(folder, "small.bin"), Path(folder, "large.bin")
        record(small, 1_000_000)
        record(large, 10_000_000)
        peaks = [peak_megabytes(small), peak_megabytes(large)]
        data = small.read_bytes()

    receiver, start = Receiver(), time.process_time()
    for at in range(0, len(data), SERIAL_READ_BYTES):
        receiver.feed(data[at : at + SERIAL_READ_BYTES])
    rate = receiver.statistics.spikes / (time.process_time() - start)

    sample = Spikes.join(Receiver().feed(data[:1_000_000]))
    text = format_spikes(sample, header=False)
    start = time.process_time()
    rows = [(float(t), int(c), int(p)) for t, c, p in (line.split(",") for line in text.splitlines())]
    text_rate = len(rows) / (time.process_time() - start)

    print(f"{'':28}{'measured':>12}{'target':>14}{'baseline: CSV lines, unchecked':>33}")
    size, text_size = receiver.statistics.bytes_per_spike, len(text) / len(sample)
    print(f"{'bytes a spike':28}{size:12.2f}{'<= 4.5':>14}{text_size:33.2f}")
    print(f"{'spikes parsed a second':28}{rate:12,.0f}{'>= 500,000':>14}{text_rate:33,.0f}")
    for count, peak in peaks:
        print(f"{f'peak MB, {count:,} spikes':28}{peak:12.1f}{'flat':>14}")
    raise SystemExit(not (size <= 4.5 and rate >= 5e5 and peaks[1][1] < 1.2 * peaks[0][1]))


if __name__ == "__main__":
    main()
