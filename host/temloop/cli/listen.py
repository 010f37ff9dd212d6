"""temloop listen"""

import signal
import sys
import threading
from collections import Counter
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from temloop.cli.options import (
    AloneOption,
    CalibrationOption,
    MethodName,
    MethodOption,
    ScenarioOption,
    load,
    warn,
)


def listen(
    port: Annotated[str, Argument(help="A device such as /dev/ttyACM0 or COM3, or a pyserial URL.")],
    record: Annotated[
        Path | None, Option(metavar="FILE", help="Keep the raw bytes in this new file.")
    ] = None,
    calibration: CalibrationOption = None,
    scenario: ScenarioOption = None,
    method: MethodOption = MethodName.refined,
    baud: Annotated[
        int | None, Option(min=1, metavar="N", help="Default: the scenario's, or 1000000.")
    ] = None,
    wait: Annotated[
        float, Option(min=0, metavar="SECONDS", help="How long to wait for a missing port; inf for ever.")
    ] = 30.0,
    alone: AloneOption = False,
) -> None:
    """Print events as they arrive, or spikes with no machine given. Ends with the stream, or at Ctrl-C."""
    from temloop.commands.listen import listen as follow
    from temloop.files.tables import EVENT_HEADER, SPIKE_HEADER, format_events, format_spikes
    from temloop.link.budget import DEFAULT_BAUD
    from temloop.link.statistics import LinkStatistics
    from temloop.link.status import StatusLine, describe

    decoder = None
    if scenario or calibration:
        from temloop.commands.decode import doubts, load_setup
        from temloop.decoder import Decoder

        decoder = Decoder(*load_setup(scenario, calibration, method.value), method=method.value, alone=alone)
    baud = baud or (round(load(scenario).board.baud) if scenario else DEFAULT_BAUD)
    status, statistics, statuses = StatusLine(sys.stderr), LinkStatistics(), Counter[str]()
    calibrated, news = calibration is not None and method != MethodName.ideal, None
    if decoder:
        from temloop.report.findings import News

        news = News(decoder, calibrated=calibrated)
    header, stop = f"{EVENT_HEADER if decoder else SPIKE_HEADER}\n", threading.Event()
    updates = follow(port, decoder=decoder, baud=baud, record=record, wait=wait, notify=status.say, stop=stop)
    with _deferred_interrupt(stop), closing(updates):
        try:
            for update in updates:
                statistics = update.statistics
                statuses.update(update.events.status.tolist())
                if decoder:
                    rows = format_events(update.events, header=False)
                else:
                    rows = "".join(format_spikes(batch, header=False) for batch in update.spikes)
                if rows or (header and statistics.frames):
                    status.clear()
                    print(header + rows, end="", flush=True)
                    header = ""
                for sentence in news.fresh() if news else ():
                    status.say(sentence)
                status.update(statistics, statuses.total() if decoder else None)
        finally:
            status.clear()
            if statistics.frames:
                status.say(describe(statistics, statuses.total() if decoder else None))
                doubted = doubts(statuses, decoder, calibrated=calibrated) if decoder else []
                for sentence in statistics.problems() + doubted:
                    warn(sentence)


@contextmanager
def _deferred_interrupt(stop: threading.Event) -> Iterator[None]:
    """The first Ctrl-C only sets `stop`, so that the events in hand are still printed."""

    def interrupt(*_: object) -> None:
        stop.set()
        signal.signal(signal.SIGINT, signal.default_int_handler)

    usual_handler = signal.signal(signal.SIGINT, interrupt)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, usual_handler)
    if stop.is_set():
        raise KeyboardInterrupt
