"""Recordings through `design --from` and `run`, with no key set. Run with `python -m benchmarks.recordings`.

With no argument they are made here, 100 events of each kind. A folder's are its NAME.npz, each with
`value` and `fs`, beside the true times in NAME-events.csv.
"""

import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

import temloop as tl
from benchmarks.timing import Targets
from temloop.scenario import parse_scenario
from tests.host.recordings import KINDS, recording

EVENTS, SEED = 100, 1
HEADINGS = "| Recording | Events | Found | `ok` | Invented | Of those, `ok` | Spikes an event | Converter |"
# As shares of the true events: the least found and ok, and the most invented and invented but ok.
FOUND, OK, INVENTED, INVENTED_OK, MOST_SPIKES = 0.97, 0.8, 0.05, 0.01, 100


def counted(path):
    """True events; found; found and ok; invented; invented but ok; spikes. And the converter's data."""
    times = np.loadtxt(path.with_name(f"{path.stem}-events.csv"), skiprows=1)
    with tempfile.TemporaryDirectory() as folder:
        result = tl.run_scenario(parse_scenario(tl.design_from_file(path, "pulses")), folder)
        found = tl.read_events(Path(folder, "file-events.csv"))
    score = tl.score(found, tl.Events(times, np.ones(len(times))), within=np.median(np.diff(times)) / 5)
    ok = result.events.status == "ok"
    good, best = ok[score.decoded_index].sum(), result.uniform and result.uniform.cheapest
    counts = np.array([len(times), score.found, good, score.invented, ok.sum() - good, len(result.spikes)])
    return counts, f"{best.bits_per_second / result.uniform.bits_per_second:.2f}" if best else "none"


def made_here(folder):
    for kind in KINDS:
        made = recording(kind, EVENTS, SEED)
        np.savez(folder / f"{kind}.npz", value=made.value, fs=1000.0)
        np.savetxt(folder / f"{kind}-events.csv", made.peaks / 1000, header="time", comments="")
    return folder


def main():
    targets = Targets()
    with tempfile.TemporaryDirectory() as scratch, ProcessPoolExecutor() as pool:
        for folder in [*map(Path, sys.argv[1:])] or [made_here(Path(scratch))]:
            paths, total = sorted(folder.glob("*.npz")), 0
            print(HEADINGS)
            for path, (counts, ratio) in zip(paths, pool.map(counted, paths), strict=True):
                cells, total = [path.stem, *counts[:5], round(counts[5] / counts[0]), ratio], total + counts
                print(f"| {' | '.join(map(str, cells))} |", flush=True)
            found, ok, invented, invented_ok, spikes = total[1:] / total[0]
            targets.show(f"{found:.1%} found, {ok:.1%} ok", found >= FOUND and ok >= OK)
            targets.show(
                f"{invented:.1%} invented, {invented_ok:.1%} ok",
                invented <= INVENTED and invented_ok <= INVENTED_OK,
            )
            targets.show(f"{spikes:.0f} spikes an event", spikes <= MOST_SPIKES)
    targets.exit()


if __name__ == "__main__":
    main()
