"""How long the first use takes. Run with `python -m benchmarks.start`.

It works on a copy of the package with an empty cache, and decodes a calibrated board with pile-up and every
flaw, which needs all of the estimator's arithmetic.
"""

import os
import resource
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import temloop
from benchmarks.decoding import ROUGH
from benchmarks.timing import Targets
from tests.host.rough_board import calibrated, events_for, spikes_of

MOST_SECONDS = 45
NOTICE = "compiling"


def decode_in(folder):
    """The CPU seconds that the command takes, and whether it says that it compiles."""
    environment = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}
    command = [sys.executable, "-m", "temloop", "decode", "spikes.csv", "--calibration", "board.json"]
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    # With -m, the copy in the working folder comes before the installed package.
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True, check=True)
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before, NOTICE in done.stderr


def main():
    targets = Targets()
    with tempfile.TemporaryDirectory() as name:
        folder, spikes = Path(name), spikes_of(ROUGH, events_for(ROUGH, 100, seed=0, mean_spacing=6), 0)
        shutil.copytree(
            Path(temloop.__file__).parent, folder / "temloop", ignore=shutil.ignore_patterns("__pycache__")
        )
        (folder / "spikes.csv").write_text(temloop.format_spikes(spikes))
        temloop.write_calibration(folder / "board.json", calibrated(ROUGH, seed=0))
        seconds, told = decode_in(folder)
        targets.show(
            f"first decode: {seconds:.1f} s of CPU (target: {MOST_SECONDS}); says that it compiles: {told}",
            seconds <= MOST_SECONDS and told,
        )
        decisions = [*folder.glob("temloop/decoder/events/*.py"), folder / "temloop/decoder/statuses.py"]
        for path in decisions:
            path.write_text(path.read_text("utf-8") + "\nEDITED = 1\n", "utf-8")
        seconds, told = decode_in(folder)
        targets.show(
            f"after an edit to all {len(decisions)} files of decisions: {seconds:.1f} s; compiles: {told}",
            not told,
        )
    targets.exit()


if __name__ == "__main__":
    main()
