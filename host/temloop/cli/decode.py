"""temloop decode"""

import sys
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
    warn,
)


def decode(
    spikes: Annotated[Path, Argument(help="A spike table or a recording; - is standard input.")],
    scenario: ScenarioOption = None,
    calibration: CalibrationOption = None,
    method: MethodOption = MethodName.refined,
    alone: AloneOption = False,
    rate: RateOption = None,
    wav: Annotated[Path | None, Option(metavar="FILE", help="Also save the samples as a WAV file.")] = None,
) -> None:
    """Print the events, or the waveform, that caused the spikes."""
    from temloop.commands.decode import decode_file
    from temloop.files.tables import format_decoded

    batches = decode_file(
        spikes,
        scenario=scenario,
        calibration=calibration,
        method=method.value,
        alone=alone,
        rate=rate,
        wav=wav,
        warn=warn,
    )
    for index, found in enumerate(batches):
        sys.stdout.write(format_decoded(found, header=index == 0))
