"""Whether error bars hold with each trigger, when a timer is the only noise.

Run with `python -m benchmarks.error_bars`. The machine is exact, and the events are separate Diracs through
the paper's kernel. Round figures make idle intervals a whole number of ticks, which is the hardest case.
"""

from concurrent.futures import ProcessPoolExecutor

from benchmarks.timing import Targets
from tests.host.machines import TIMED_TRIGGERS, timer_only

EVENTS = 20_000
LEAST_COVERED, MOST_WRONG, LEAST_OK = 0.9, 1e-4, 0.99


def main():
    targets = Targets()
    print(
        f"{EVENTS:,} events a row. "
        f"Targets: {LEAST_COVERED:.0%} covered, {MOST_WRONG:.0e} wrong, {LEAST_OK:.0%} ok."
    )
    print("| Trigger | ok | Wrong | Coverage | Median errors |")
    with ProcessPoolExecutor() as pool:
        rows = pool.map(timer_only, TIMED_TRIGGERS.values(), [EVENTS] * len(TIMED_TRIGGERS))
        for name, row in zip(TIMED_TRIGGERS, rows, strict=True):
            targets.show(
                f"| {name} | {row.ok / EVENTS:.2%} | {row.wrong} "
                f"| {row.covered[0]:.0%}, {row.covered[1]:.0%} | {row.time:.1e} T, {row.amplitude:.1e} |",
                min(row.covered) >= LEAST_COVERED
                and row.wrong <= MOST_WRONG * row.ok
                and row.ok >= LEAST_OK * EVENTS,
            )
    targets.exit()


if __name__ == "__main__":
    main()
