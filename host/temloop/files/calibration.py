"""The calibration file: JSON with a format version. Each record names its `type`."""

import json
import math
from dataclasses import fields, is_dataclass
from functools import cache, partial
from pathlib import Path

from pydantic import ConfigDict, TypeAdapter, ValidationError

from temloop.calibration.result import Calibration, Quality
from temloop.files.atomic import write_atomically
from temloop.files.text import FilePath, read_text
from temloop.model.conditions import Conditions
from temloop.model.errors import InputError
from temloop.model.kernels import ESpline, Fitted, InBand, Rational, Sampled, Unfiltered
from temloop.model.machine import Channel, Machine, Validity
from temloop.model.noise import Noise
from temloop.model.signal import Pulse, Signal
from temloop.model.triggers import TRIGGERS, Crossing, IntegrateAndFire, LevelCrossing

FORMAT, VERSION = "temloop-calibration", 3
RECORDS: dict[str, type] = {
    "calibration": Calibration,
    "quality": Quality,
    "conditions": Conditions,
    "machine": Machine,
    "channel": Channel,
    "e-spline": ESpline,
    "rc": Rational,
    "samples": Sampled,
    "fitted": Fitted,
    "unfiltered": Unfiltered,
    "in-band": InBand,
    **TRIGGERS,
    "noise": Noise,
    "validity": Validity,
    "signal": Signal,
    "pulse": Pulse,
}
# The version that added each key. Their defaults suit the versions before.
ADDED_KEYS: dict[type, dict[str, int]] = {
    Quality: {"fitted": 2, "conditions": 2},
    Machine: {"noise_kernels": 2, "input_level": 3},
    Channel: {"distortion": 2, "kernel_errors": 3},
    Noise: {"output": 2},
    Validity: {"shape_std": 2, "hummed": 2, "gain_std": 3, "steady": 3},
    Signal: dict.fromkeys(("signs", "least_spacing", "least_amplitude", "bandwidth"), 2)
    | dict.fromkeys(("variation", "usual_amplitude", "background", "other_pulses", "known_pulse"), 3),
    Pulse: {"origin": 2},
    IntegrateAndFire: {"bias": 2, "residue": 3},
    LevelCrossing: {"residue": 3},
}
# Version 2 added these.
ADDED_TYPES = {Unfiltered, InBand, *TRIGGERS.values()} - {IntegrateAndFire, Crossing}
_TYPE_NAMES = {record: name for name, record in RECORDS.items()}


def format_calibration(calibration: Calibration) -> str:
    """In the oldest version that can hold it, so that an older temloop opens it if it can."""
    versions = {1}
    document = json.loads(json.dumps(calibration, default=partial(_plain, versions=versions)))
    return json.dumps({"format": FORMAT, "version": max(versions)} | document, indent=1) + "\n"


def write_calibration(path: FilePath, calibration: Calibration) -> None:
    write_atomically(Path(path), format_calibration(calibration))


def read_calibration(path: FilePath) -> Calibration:
    """Fails with InputError, naming the file and the key, if it isn't a whole calibration."""
    try:
        document = json.loads(read_text(path))
    except json.JSONDecodeError as error:
        raise InputError(
            f"{path}, line {error.lineno}: not a calibration file, which is JSON: {error.msg}"
        ) from error
    except RecursionError as error:
        raise InputError(f"{path}: not a calibration file: it is nested too deeply") from error
    if not isinstance(document, dict) or document.pop("format", None) != FORMAT:
        raise InputError(f'{path}: not a calibration file: it lacks "format": "{FORMAT}"')
    if (version := document.pop("version", None)) not in range(1, VERSION + 1):
        raise InputError(
            f"{path}: calibration format {version!r} is unknown; this temloop reads up to {VERSION}: "
            "upgrade it"
        )
    try:
        calibration = _record(document, "")
        if not isinstance(calibration, Calibration):
            raise InputError('type must be "calibration"')
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    return calibration


def _plain(record: object, versions: set[int]) -> dict[str, object]:
    """JSON has no infinity or NaN, so such a value is left to its default. `versions` gets those it needs."""
    assert is_dataclass(record)
    plain: dict[str, object] = {"type": _TYPE_NAMES[type(record)]}
    if type(record) in ADDED_TYPES:
        versions.add(2)
    for field in fields(record):
        value, since = getattr(record, field.name), ADDED_KEYS.get(type(record), {}).get(field.name, 1)
        if (since > 1 and value == field.default) or (isinstance(value, float) and not math.isfinite(value)):
            continue
        plain[field.name] = value
        versions.add(since)
    return plain


def _record(value: object, place: str) -> object:
    if isinstance(value, list):
        return tuple(_record(item, f"{place}[{index}]") for index, item in enumerate(value))
    if not isinstance(value, dict):
        return value
    record = RECORDS.get(str(value.get("type")))
    prefix = f"{place}." if place else ""
    if record is None:
        raise InputError(f"{prefix}type: {value.get('type')!r} is no type of record")
    types = {field.name: field.type for field in fields(record)}
    given = {}
    for key in [key for key in value if key != "type"]:
        if key not in types:
            raise InputError(f"{prefix}{key}: unknown key")
        try:
            given[key] = _checked(types[key], _record(value[key], prefix + key))
        except ValidationError as error:
            raise InputError(f"{prefix}{key}: {error.errors()[0]['msg']}") from error
    try:
        return record(**given)
    except TypeError as error:
        raise InputError(f"{place or 'the file'}: {str(error).partition('() ')[2]}") from error
    except InputError as error:
        raise InputError(f"{place}: {error}") from error


@cache
def _adapter(kind: object) -> TypeAdapter[tuple[object]]:
    config = ConfigDict(strict=True, arbitrary_types_allowed=True, allow_inf_nan=False)
    return TypeAdapter(tuple[kind], config=config)  # type: ignore[valid-type, arg-type]


def _checked(kind: object, value: object) -> object:
    return _adapter(kind).validate_python((value,))[0]
