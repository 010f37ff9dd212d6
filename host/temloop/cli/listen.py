"""temloop listen"""

import signal
import sys
import threading
from pathlib import Path
from typing import Annotated, Literal

from typer import Argument, Option

from temloop.cli.options import warn


def listen(
    port: Annotated[str, Argument(help="A device such as /dev/ttyACM0 or COM3, or a pyserial URL.")],
    record: Annotated[
        Path | None, Option(metavar="FILE", help="Keep the raw bytes in this new file.")
    ] = None,
    calibration: Annotated[Path | None, Option(metavar="FILE", help="Decode with this calibration.")] = None,
    scenario: Annotated[str | None, Option(metavar="FILE", help="Decode with this scenario.")] = None,
    method: Annotated[Literal["ideal", "approx", "refined"], Option(help="As for decode.")] = "refined",
    baud: Annotated[
        int | None, Option(min=1, metavar="N", help="Default: the scenario's, or 1000000.")
    ] = None,
    wait: Annotated[
        float, Option(min=0, metavar="SECONDS", help="How long to wait for a missing port; inf for ever.")
    ] = 30.0,
) -> None:
    """Print events as they arrive, or spikes with no machine given. Ends with the stream, or at Ctrl-C."""
    from temloop import live
    from temloop.files.tables import EVENT_HEADER, SPIKE_HEADER, format_events, format_spikes
    from temloop.link.budget import DEFAULT_BAUD
    from temloop.link.statistics import LinkStatistics
    from temloop.link.status import StatusLine, describe

    decoder = None
    if scenario or calibration:
        from temloop.decoder import Decoder
        from temloop.decoding import load_setup

        decoder = Decoder(*load_setup(scenario, calibration, method), method=method)
    if scenario and not baud:
        from temloop.scenario import load_scenario

        baud = round(load_scenario(scenario).board.baud)

    stop = threading.Event()

    def interrupt(*_: object) -> None:
        stop.set()  # the first Ctrl-C still prints the events in hand
        signal.signal(signal.SIGINT, signal.default_int_handler)

    status, statistics, events = StatusLine(sys.stderr), LinkStatistics(), 0
    header = f"{EVENT_HEADER if decoder else SPIKE_HEADER}\n"
    updates = live.listen(
        port,
        decoder=decoder,
        baud=baud or DEFAULT_BAUD,
        record=record,
        wait=wait,
        notify=status.say,
        stop=stop,
    )
    usual_handler = signal.signal(signal.SIGINT, interrupt)
    try:
        for update in updates:
            statistics, events = update.statistics, events + len(update.events)
            if decoder:
                rows = format_events(update.events, header=False)
            else:
                rows = "".join(format_spikes(batch, header=False) for batch in update.spikes)
            if rows or (header and statistics.frames):
                status.clear()
                print(header + rows, end="", flush=True)
                header = ""
            status.update(statistics, events if decoder else None)
    finally:
        updates.close()
        signal.signal(signal.SIGINT, usual_handler)
        status.clear()
        if statistics.frames:
            status.say(describe(statistics, events if decoder else None))
            for problem in statistics.problems():
                warn(problem)
    if stop.is_set():
        raise KeyboardInterrupt
