"""`decode --report` on a million spikes. Run with `python -m benchmarks.report`."""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.timing import Targets, timed
from temloop import encode, load_scenario
from temloop.files.tables import format_spikes
from tests.host.machines import only, stamped, stream

SPIKES = 1_000_000

if __name__ == "__main__":
    scenario, targets = load_scenario("rc-espline"), Targets()
    events = stream(SPIKES // 25, (3.5, 5), sizes=(2, 4.5), scale=scenario.machine.time_scale)
    spikes = only(stamped(encode(scenario.machine, scenario.signal, events), 1 / 16e6), slice(SPIKES))
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "spikes.csv").write_text(format_spikes(spikes))
        command = [
            sys.executable,
            "-m",
            "temloop",
            "decode",
            "spikes.csv",
            "--scenario",
            "rc-espline",
            "--report",
            "page.html",
        ]
        seconds = timed(
            lambda: subprocess.run(command, cwd=folder, capture_output=True, check=True), time.monotonic, 1
        )[1]
        megabytes = Path(folder, "page.html").stat().st_size / 1e6
    targets.show(
        f"{len(spikes):,} spikes: {megabytes:.2f} MB in {seconds:.1f} s", megabytes < 5 and seconds < 30
    )
    targets.exit()
