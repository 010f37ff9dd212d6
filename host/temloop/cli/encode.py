"""temloop encode"""

import sys
from pathlib import Path
from typing import Annotated

from typer import Option

from temloop.cli.options import (
    ColumnOption,
    EngineName,
    FileRateOption,
    RunOption,
    ScenarioArgument,
    SeedOption,
    TimeUnitOption,
    load,
    tell,
    warn,
)


def encode(
    scenario: ScenarioArgument,
    events: Annotated[
        Path | None,
        Option(metavar="FILE", help="An event table to play in place of the scenario's stimulus."),
    ] = None,
    engine: Annotated[
        EngineName | None,
        Option(help="The model, or the circuit in ngspice. Default: the model, if there is a machine."),
    ] = None,
    calibration: Annotated[
        Path | None, Option(metavar="FILE", help="Play this calibrated board, with the model engine.")
    ] = None,
    seed: SeedOption = None,
    waveform: Annotated[
        Path | None, Option(metavar="FILE", help="A waveform file to play in place of the stimulus.")
    ] = None,
    column: ColumnOption = None,
    rate: FileRateOption = None,
    time_unit: TimeUnitOption = None,
    run: RunOption = None,
) -> None:
    """Print the spike table that a scenario's machine fires."""
    from temloop.cli.progress import showing_progress
    from temloop.commands.encode import encode_scenario
    from temloop.files.calibration import read_calibration
    from temloop.files.tables import format_spikes, read_events
    from temloop.files.waveforms import read_waveform

    with showing_progress() as progress:
        spikes = encode_scenario(
            load(scenario, seed=seed),
            events=read_events(events) if events else None,
            waveform=read_waveform(
                waveform, column=column, rate=rate, time_unit=time_unit, run=run, tell=tell
            )
            if waveform
            else None,
            engine=engine.value if engine else None,
            calibration=read_calibration(calibration) if calibration else None,
            warn=warn,
            progress=lambda done: progress("ngspice", done),
        )
    sys.stdout.write(format_spikes(spikes))
