"""temloop listen"""

import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from temloop.cli.options import (
    AloneOption,
    CalibrationOption,
    MethodName,
    MethodOption,
    RateOption,
    ScenarioOption,
    load,
    warn,
)

ENDING_SIGNALS, PATIENT_SIGNALS = {"SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK"}, 2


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
    rate: RateOption = None,
    view: Annotated[bool, Option("--view", help="Serve a live page on this computer.")] = False,
    view_port: Annotated[
        int, Option(min=0, max=65535, metavar="N", help="Its port; by default any free one.")
    ] = 0,
) -> None:
    """Print the signal as it arrives, or spikes with no machine given. Ends with the stream, or at Ctrl-C."""
    from temloop.commands.listen import listen as follow
    from temloop.files.tables import (
        EVENT_HEADER,
        SPIKE_HEADER,
        WAVEFORM_HEADER,
        format_decoded,
        format_spikes,
    )
    from temloop.link.budget import DEFAULT_BAUD
    from temloop.link.statistics import LinkStatistics
    from temloop.link.status import StatusLine, describe

    decoding, news, header = None, None, SPIKE_HEADER
    if scenario or calibration or rate:
        from temloop.commands.decode import Decoding, load_setup
        from temloop.report.findings import News

        decoding = Decoding(load_setup(scenario, calibration, method.value), method.value, alone, rate)
        news = News(decoding.decoder, calibrated=decoding.setup.calibrated)
        header = WAVEFORM_HEADER if decoding.rate else EVENT_HEADER
    baud = baud or (round(load(scenario).board.baud) if scenario else DEFAULT_BAUD)
    status, statistics, stop = StatusLine(sys.stderr), LinkStatistics(), threading.Event()
    decoder = decoding.decoder if decoding else None
    bandlimited = bool(decoder and decoder.signal.bandwidth)

    def events() -> int | None:
        return decoding.statuses.total() if decoding and not bandlimited else None

    updates = follow(port, decoder=decoder, baud=baud, record=record, wait=wait, notify=status.say, stop=stop)
    recent = None
    with _deferred_interrupt(stop), ExitStack() as stack, closing(updates):
        if view or view_port:
            from temloop.report.live.recent import Recent
            from temloop.report.live.server import serving

            recent = Recent(port, decoder, calibrated=bool(decoding and decoding.setup.calibrated))
            status.say(f"the live page is at {stack.enter_context(serving(recent, view_port))}")
        try:
            for update in updates:
                statistics = update.statistics
                found = update.waveform if bandlimited else update.events
                if recent:
                    recent.add(update.spikes, found, statistics)
                if decoding:
                    rows = format_decoded(
                        decoding.printed(found, update.spikes, last=update.last), header=False
                    )
                else:
                    rows = "".join(format_spikes(batch, header=False) for batch in update.spikes)
                if rows or (header and statistics.frames):
                    status.clear()
                    print(f"{header}\n" * bool(header) + rows, end="", flush=True)
                    header = ""
                for sentence in news.fresh() if news else ():
                    status.say(sentence)
                status.update(statistics, events())
        finally:
            status.clear()
            if statistics.frames:
                status.say(describe(statistics, events()))
                for sentence in statistics.problems() + (decoding.doubts() if decoding else []):
                    warn(sentence)


@contextmanager
def _deferred_interrupt(stop: threading.Event) -> Iterator[None]:
    """A signal only sets `stop`, so that what is in hand is still printed. A third one doesn't wait."""
    count = 0

    def interrupt(*_: object) -> None:
        nonlocal count
        stop.set()
        if (count := count + 1) > PATIENT_SIGNALS:
            raise KeyboardInterrupt

    # One that is ignored, as under nohup, stays so.
    names = ENDING_SIGNALS & signal.Signals.__members__.keys()
    numbers = [
        signal.Signals[name]
        for name in names
        if name == "SIGINT" or signal.getsignal(signal.Signals[name]) != signal.SIG_IGN
    ]
    usual_handlers = {number: signal.signal(number, interrupt) for number in numbers}
    try:
        yield
    finally:
        for number, handler in usual_handlers.items():
            signal.signal(number, signal.SIG_IGN if stop.is_set() else handler)
    if stop.is_set():
        raise KeyboardInterrupt
