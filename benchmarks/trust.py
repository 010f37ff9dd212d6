"""Whether `ok` and the error bars can be believed. Run with `python -m benchmarks.trust [BOARDS]`.

Each board has a random filter, time scale and mains, and a random mix of a bench's flaws. It is simulated
without temloop, calibrated on 48 events, and then decodes 1000 others.
"""

import sys
from concurrent.futures import ProcessPoolExecutor

import numpy as np

from benchmarks.timing import Targets
from temloop import decode
from tests.host.rough_board import Board, calibrated, events_for, marks, spikes_of

EVENTS, BOARDS = 1000, 120
PILED_UP_EVERY = 6
# What docs/decoder.md promises of separate events and of pile-up: the least share `ok`, and the most that is
# wrong.
SEPARATE, PILED_UP, COVERAGE = (0.999, 3e-5), (0.87, 2e-3), (0.92, 0.98)


def random_board(seed):
    random = np.random.default_rng([seed, 2])

    def half_the_time(most):
        return random.uniform(0, most) * (random.random() < 0.5)

    scale, hum = random.choice([0.5e-3, 1e-3, 2e-3]), half_the_time(5e-3)
    return Board(
        time_scale=scale,
        poles=tuple(random.uniform([1.1, 2.0, 3.8], [1.5, 2.8, 6.0])),
        offset=tuple(5e-3 + half_the_time(3e-3) * random.uniform(-1, 1, 2)),
        stretch=tuple(half_the_time(3e-3) * random.uniform(-1, 1, 2)),
        hum=(hum * random.integers(2), hum),
        mains=random.choice([50, 60]) + random.uniform(-0.1, 0.1),
        noise=random.uniform(0.5e-4, 3e-4),
        flicker=half_the_time(3e-4),
        trip_noise=random.uniform(1e-4, 5e-4),
        distortion=half_the_time(3e-3),
        doubled=half_the_time(0.01),
        missed=half_the_time(0.01),
    )


def is_piled_up(seed):
    return seed % PILED_UP_EVERY == 0


def trial(seed):
    board = random_board(seed)
    truth = events_for(board, EVENTS, seed, mean_spacing=6 if is_piled_up(seed) else None)
    return marks(board, decode(spikes_of(board, truth, seed), *calibrated(board, seed).setup()), truth)


def show(targets, label, results, least_ok, most_wrong):
    events, ok = EVENTS * len(results), [result.ok for result in results]
    in_pairs = sum(result.wrong_in_pairs for result in results)
    wrong = sum(result.wrong for result in results) + in_pairs
    covered = np.average(np.nan_to_num([result.covered for result in results]), axis=0, weights=ok)
    targets.show(
        f"{label}: {events:,} events, {sum(ok) / events:.2%} ok (target: {least_ok:.1%}), {wrong} wrong "
        f"(target: {most_wrong * events:.0f}), {in_pairs} of them in pairs under 0.05 T; "
        f"the 95 % intervals cover "
        f"{covered[0]:.1%} of times and {covered[1]:.1%} of amplitudes (target: {COVERAGE[0]:.0%} to "
        f"{COVERAGE[1]:.0%}); median errors {np.median([result.time for result in results]):.1e} T and "
        f"{np.median([result.amplitude for result in results]):.1e}",
        sum(ok) >= least_ok * events
        and wrong <= most_wrong * events
        and COVERAGE[0] <= covered.min() <= covered.max() <= COVERAGE[1],
    )


def main():
    seeds, targets = range(int(sys.argv[1]) if len(sys.argv) > 1 else BOARDS), Targets()
    with ProcessPoolExecutor() as pool:
        results = list(pool.map(trial, seeds))
    show(targets, "6 to 9 T apart", [results[seed] for seed in seeds if not is_piled_up(seed)], *SEPARATE)
    show(targets, "Poisson, mean 6 T", [results[seed] for seed in seeds if is_piled_up(seed)], *PILED_UP)
    targets.exit()


if __name__ == "__main__":
    main()
