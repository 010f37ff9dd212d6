"""temloop decode"""

import sys
from pathlib import Path
from typing import Annotated

from typer import Option

from temloop.cli.options import (
    AloneOption,
    CalibrationOption,
    DownOption,
    MethodName,
    MethodOption,
    RateOption,
    RunOption,
    SampleRateOption,
    ScenarioOption,
    SpikesArgument,
    TimeUnitOption,
    UpOption,
    warn,
)


def decode(
    spikes: SpikesArgument,
    scenario: ScenarioOption = None,
    calibration: CalibrationOption = None,
    method: MethodOption = MethodName.refined,
    alone: AloneOption = False,
    rate: RateOption = None,
    wav: Annotated[Path | None, Option(metavar="FILE", help="Also save the samples as a WAV file.")] = None,
    report: Annotated[
        Path | None, Option(metavar="FILE", help="Also write an HTML page on the capture.")
    ] = None,
    up: UpOption = None,
    down: DownOption = None,
    sample_rate: SampleRateOption = None,
    time_unit: TimeUnitOption = None,
    run: RunOption = None,
) -> None:
    """Print the events, or the waveform, that caused the spikes."""
    from temloop.commands.decode import decode_file
    from temloop.files.tables import format_decoded
    from temloop.link.sources import SpikeSource

    batches = decode_file(
        spikes,
        scenario=scenario,
        calibration=calibration,
        method=method.value,
        alone=alone,
        rate=rate,
        wav=wav,
        report=report,
        source=SpikeSource(up=up or (), down=down or (), rate=sample_rate, time_unit=time_unit, run=run),
        warn=warn,
    )
    for index, found in enumerate(batches):
        sys.stdout.write(format_decoded(found, header=index == 0))
