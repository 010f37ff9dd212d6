"""Play a spike table, a recording or a scenario as an mcu on a virtual serial port."""

import math
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, closing
from itertools import chain
from pathlib import Path

import numpy as np

from tem_firmware.faults import FAULT_KINDS, MCU_FAULTS, Fault, damage
from tem_firmware.port import Port, PtyPort, SocketPort, serve
from tem_firmware.records import Transmission
from temloop.bench import spice
from temloop.bench.board import Circuit, Encoder, on_the_bench
from temloop.bench.engines import noisy_waveform, play, ready_for, stated_board_for
from temloop.bench.mcu import check_playable, mcu_stream
from temloop.bench.stimulus import draw_stimulus
from temloop.decoder.stream import NO_SPIKES
from temloop.files.text import FilePath, iter_bytes
from temloop.link.receiver import Receiver
from temloop.link.sources import Notify, is_recording, iter_spikes
from temloop.model.errors import InputError
from temloop.model.records import Floats, Spikes
from temloop.scenario import Engine, Scenario, load_scenario
from temloop.scenario.loading import blaming
from temloop.scenario.mcu import McuSettings

__all__ = ["emulate"]

_LONG_LEAD_SECONDS = 10.0
_FRAME_OR_JUNK = re.compile(rb"\0?[^\0]+\0?|\0")
_LOOPBACK_URL = re.compile(r"socket://(?:127\.0\.0\.1|localhost)?:(\d{1,5})/?")


def emulate(
    source: FilePath | Scenario,
    link: FilePath,
    *,
    board: McuSettings | None = None,
    engine: Engine | None = None,
    known: bool = False,
    speed: float = 1.0,
    faults: Sequence[str] = (),
    seed: int | None = None,
    notify: Notify = lambda _: None,
) -> None:
    """Wait for a reader at `link`, a path or socket://127.0.0.1:PORT, and play `source` to its end.

    source: a spike table, a recording, or a scenario: loaded, a .toml file or an example's name.
    board: by default the scenario's, or the generic one. A recording is replayed byte for byte.
    engine: by default the one that the scenario names, or else the model if it has a machine.
    known: play the scenario's calibration events in place of its test signal.
    speed: times real time; `math.inf` runs flat out.
    faults: each a kind of fault, or KIND@SECONDS. The seed draws whatever is left open.
    """
    if not speed > 0:
        raise InputError(f"the speed must be above 0, not {speed:g}")
    if not isinstance(source, Scenario) and _names_scenario(source):
        source = load_scenario(source)
    with ExitStack() as stack:
        if isinstance(source, Scenario):
            seed = source.seed if seed is None else seed
            engine = engine or (
                source.engine if source.names_engine or not source.states_machine else "model"
            )
            notify(f"{source.name}: engine {engine}, seed {seed}")
            source = ready_for(source, engine)
            stream, times = _play_scenario(source, board or source.board, engine, known, faults, seed, stack)
        elif engine or known:
            raise InputError(f"{source}: is not a scenario, so it has no engine and no known events")
        else:
            stream, times = _play_file(source, board, faults, seed or 0)
        if len(times) and times[0] / speed > _LONG_LEAD_SECONDS:
            notify(f"the first spike is at {times[0]:g} s; --fast or --speed gets there sooner")
        stream = chain([next(stream)], stream)  # a source that can't start fails before anyone waits
        port, name = _open_port(str(link))
        stack.enter_context(closing(port))
        notify(f"waiting for a reader: temloop listen {name}")
        port.wait_for_reader()
        notify("playing")
        serve(port, stream, speed=speed)


def plan_faults(wanted: Sequence[str], spike_times: Floats, seed: int) -> list[Fault]:
    """Give each fault a time: that of a drawn spike, or for a silence the middle of a long pause."""
    rng, faults = np.random.default_rng(seed), []
    times = spike_times if len(spike_times) else np.zeros(1)
    for text in wanted:
        kind, timed, when = text.partition("@")
        if kind not in FAULT_KINDS:
            raise InputError(f"{kind!r} is not a fault; they are {', '.join(FAULT_KINDS)}")
        if timed:
            try:
                time = float(when)
            except ValueError:
                time = math.nan
            if not 0 <= time < math.inf:
                raise InputError(f"the fault {text!r} must be written like {kind}@0.05, in seconds from 0")
        elif kind == "silence":
            pauses = np.diff(times, prepend=0.0)
            time = rng.choice((times - pauses / 2)[pauses >= pauses.max() / 2])
        else:
            time = rng.choice(times)
        faults.append(Fault(kind, float(time)))
    return faults


def _names_scenario(source: FilePath) -> bool:
    path = Path(source)
    is_bare_name = str(source) != "-" and not (path.suffix or len(path.parts) > 1 or path.is_file())
    return path.suffix.lower() == ".toml" or (is_bare_name and not path.is_fifo())


def _play_scenario(
    scenario: Scenario,
    mcu: McuSettings,
    engine: Engine,
    known: bool,
    faults: Sequence[str],
    seed: int,
    stack: ExitStack,
) -> tuple[Iterator[Transmission], Floats]:
    stimulus = draw_stimulus(scenario, "calibration" if known else "test", seed=seed)
    circuit = stated_board_for(scenario, engine, seed=seed)
    # ngspice's spikes are not there yet, so the model's stand in for them in checks and plans.
    if scenario.states_machine:
        modelled = play(scenario, stimulus, circuit if engine == "model" else None).spikes
    else:  # with no model, a fault needs a run of its own to be placed by
        modelled = play(scenario, stimulus, circuit).spikes if faults else NO_SPIKES
    with blaming(scenario.name):
        check_playable(modelled, mcu)
    batches: Iterable[Spikes] = [modelled]
    if isinstance(circuit, Circuit | Encoder):
        waveform = noisy_waveform(scenario, stimulus)
        batches = stack.enter_context(
            closing(
                spice.stream(on_the_bench(circuit, scenario, stimulus.purpose), waveform, seed=stimulus.seed)
            )
        )
        mcu = mcu.model_copy(update={"jitter": math.hypot(mcu.jitter, scenario.machine.noise.timing)})
    planned = plan_faults(faults, modelled.time, seed)
    stream = mcu_stream(batches, mcu, duration=stimulus.duration, seed=stimulus.seed, faults=planned)
    return stream, modelled.time


def _play_file(
    path: FilePath, mcu: McuSettings | None, faults: Sequence[str], seed: int
) -> tuple[Iterator[Transmission], Floats]:
    """Faults are placed among the spikes of the file's first megabyte."""
    chunks = iter_bytes(path)
    head = next(chunks, b"")
    content = chain([head], chunks)
    if not is_recording(head):
        mcu = mcu or McuSettings()
        batches = _playable(path, iter_spikes(path, content=content), mcu)
        first = next(batches)
        planned = plan_faults(faults, first.time, seed)
        return mcu_stream(chain([first], batches), mcu, seed=seed, faults=planned), first.time

    sent_times = [sent.time for sent in _replay(path, [head])] if faults else []
    planned = plan_faults(faults, np.array(sent_times), seed)
    if mcu or any(fault.kind in MCU_FAULTS for fault in planned):
        raise InputError(
            f"{path}: a recording is replayed byte for byte, so it takes no board and none of the faults "
            f"{', '.join(MCU_FAULTS)}; `temloop convert` makes a spike table of it"
        )
    stream = _replay(path, content)
    for fault, rng in zip(planned, np.random.default_rng(seed).spawn(len(planned)), strict=True):
        stream = damage(stream, fault, rng)
    return stream, np.empty(0)


def _playable(path: FilePath, batches: Iterable[Spikes], mcu: McuSettings) -> Iterator[Spikes]:
    for batch in batches:
        with blaming(str(path)):
            if len(batch.gaps) or batch.restarted:
                raise InputError("has a gap or a restart, which only its recording can replay")
            check_playable(batch, mcu)
        yield batch


def _replay(path: FilePath, content: Iterable[bytes]) -> Iterator[Transmission]:
    """Each frame, at the time on the mcu's clock at which it was closed."""
    receiver = Receiver()
    for chunk in content:
        for piece in _FRAME_OR_JUNK.findall(chunk):
            with blaming(str(path)):
                receiver.feed(piece)
            yield Transmission(receiver.statistics.duration, piece)


def _open_port(link: str) -> tuple[Port, str]:
    url = _LOOPBACK_URL.fullmatch(link)
    if "://" in link and not (url and int(url[1]) < 1 << 16):
        raise InputError(f"{link}: the emulator serves only this machine; write socket://127.0.0.1:PORT")
    try:
        if url:
            server = SocketPort(int(url[1]))
            return server, server.url
        return PtyPort(Path(link)), link
    except FileExistsError:
        raise InputError(f"{link}: exists, or another emulator is using it; choose another --link") from None
    except OSError as error:
        raise InputError(f"{link}: can't be served: {error.strerror}; choose another --link") from error
