"""How fast spike tables are read, and in how much memory."""

import csv
import resource
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from itertools import islice
from multiprocessing import get_context
from pathlib import Path

import numpy as np

from temloop.files.spike_lists import iter_spike_table
from temloop.files.tables import format_spikes
from temloop.model.records import Spikes

TARGET_ROWS_PER_SECOND = 1e6
BATCH = 100_000
CASES = [  # name, timer clock (0 for exact times), rows
    ("16 MHz timer", 16e6, 1_000_000),
    ("16 MHz timer", 16e6, 10_000_000),
    ("84 MHz timer", 84e6, 1_000_000),
    ("exact times", 0.0, 1_000_000),
]


def write_table(path: Path, clock: float, rows: int) -> None:
    random, start = np.random.default_rng(0), 0.0
    with path.open("w") as file:
        for batch in range(rows // BATCH):
            times = start + np.cumsum(random.uniform(1e-5, 3e-4, BATCH))
            start = times[-1]
            times = np.rint(times * clock) / clock if clock else times
            spikes = Spikes(times, random.integers(0, 2, BATCH), random.choice([-1, 1], BATCH))
            file.write(format_spikes(spikes, header=not batch))


def read_table(path: Path) -> tuple[float, float]:
    """Rows a second of CPU time, and the process's peak memory in MB."""
    start = time.process_time()
    rows = sum(map(len, iter_spike_table(path)))
    rate = rows / (time.process_time() - start)
    return rate, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        1e6 if sys.platform == "darwin" else 1e3
    )


def baseline(path: Path) -> float:
    """The same with the csv module, and no checks."""
    start = time.process_time()
    with path.open() as file:
        rows = [(float(t), int(c), int(p)) for t, c, p in islice(csv.reader(file), 1, 3 * BATCH)]
    return len(rows) / (time.process_time() - start)


def main() -> None:
    print(f"Target: {TARGET_ROWS_PER_SECOND:,.0f} rows/s, and memory that does not grow with the file")
    # A fresh process for each step, so that the peak memory is the reader's own.
    pool = ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1)
    rates, peaks = [], []
    with pool, tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "spikes.csv")
        for name, clock, rows in CASES:
            pool.submit(write_table, path, clock, rows).result()
            rate, megabytes = pool.submit(read_table, path).result()
            plain = pool.submit(baseline, path).result()
            print(f"{name}, {rows:>10,} rows: {rate:>9,.0f} rows/s, {megabytes:.0f} MB (csv: {plain:,.0f})")
            rates.append(rate)
            peaks.append(megabytes)
    raise SystemExit(min(rates) < TARGET_ROWS_PER_SECOND or max(peaks) > 1.5 * min(peaks))


if __name__ == "__main__":
    main()
