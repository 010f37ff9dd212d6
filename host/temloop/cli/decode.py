"""temloop decode"""

import sys
from pathlib import Path
from typing import Annotated

from typer import Argument

from temloop.cli.options import AloneOption, CalibrationOption, MethodName, MethodOption, ScenarioOption, warn


def decode(
    spikes: Annotated[Path, Argument(help="A spike table or a recording; - is standard input.")],
    scenario: ScenarioOption = None,
    calibration: CalibrationOption = None,
    method: MethodOption = MethodName.refined,
    alone: AloneOption = False,
) -> None:
    """Print the events that caused the spikes."""
    from temloop.commands.decode import decode_file
    from temloop.files.tables import format_events

    batches = decode_file(
        spikes, scenario=scenario, calibration=calibration, method=method.value, alone=alone, warn=warn
    )
    for index, events in enumerate(batches):
        sys.stdout.write(format_events(events, header=index == 0))
