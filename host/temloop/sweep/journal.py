"""results.jsonl: a header, then a line for each result as it ends. A later line replaces an earlier one."""

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Annotated, BinaryIO

from pydantic import Field, TypeAdapter, ValidationError

from temloop.model.errors import InputError, TemloopError
from temloop.sweep.results import Board, Reference, Result, Sensitivity

FORMAT, VERSION = "temloop-sweep", 1
_RESULT: TypeAdapter[Result] = TypeAdapter(Annotated[Result, Field(discriminator="kind")])


@dataclass
class Journal:
    """The results so far, by point, or by point and seed."""

    path: Path
    file: BinaryIO
    boards: dict[tuple[int, int], Board] = field(default_factory=dict)
    references: dict[int, Reference] = field(default_factory=dict)
    sensitivities: dict[int, Sensitivity] = field(default_factory=dict)

    def save(self, result: Result) -> None:
        self._append(asdict(result))
        self._keep(result)

    def _keep(self, result: Result) -> None:
        if isinstance(result, Board):
            self.boards[result.point, result.seed] = result
        elif isinstance(result, Reference):
            self.references[result.point] = result
        else:
            self.sensitivities[result.point] = result

    def _append(self, record: dict[str, object]) -> None:
        try:
            self.file.write(json.dumps(record, default=str).encode() + b"\n")
            self.file.flush()
            os.fsync(self.file.fileno())
        except OSError as error:
            raise TemloopError(f"{self.path}: can't be written: {error.strerror}") from error

    def _resume(self, identity: dict[str, object]) -> None:
        self.file.seek(0)
        first = self.file.readline()
        if not first:
            self._append({"format": FORMAT, "version": VERSION} | identity)
            return
        _check_header(self.path, first, json.loads(json.dumps(identity, default=str)))
        end = len(first)
        for number, line in enumerate(self.file, 2):
            if not line.endswith(b"\n"):
                break
            end += len(line)
            try:
                if line.strip():
                    self._keep(_RESULT.validate_json(line))
            except ValidationError as error:
                raise InputError(
                    f"{self.path}, line {number}: is damaged ({error.errors()[0]['msg']}); "
                    "delete the line to have it run again"
                ) from error
        # A kill can leave half a line.
        self.file.truncate(end)


@contextmanager
def open_journal(path: Path, identity: dict[str, object]) -> Iterator[Journal]:
    """Begin or resume the sweep with this identity, and keep other sweeps out meanwhile."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        file = path.open("a+b")
    except OSError as error:
        raise InputError(f"{path}: can't be opened: {error.strerror}") from error
    with file:
        _lock(file, path)
        journal = Journal(path, file)
        journal._resume(identity)
        yield journal


def _lock(file: BinaryIO, path: Path) -> None:
    try:
        import fcntl

        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError as error:
        raise InputError(f"{path.parent}: another sweep is running in this folder") from error
    except (ImportError, OSError):
        pass  # Windows and some network file systems have no such locks.


def _check_header(path: Path, line: bytes, identity: dict[str, object]) -> None:
    try:
        header = json.loads(line)
    except (ValueError, RecursionError):
        header = None
    if not (isinstance(header, dict) and header.get("format") == FORMAT and line.endswith(b"\n")):
        raise InputError(f"{path}: exists and is not a sweep's; choose another folder")
    if header.get("version") != VERSION:
        raise InputError(
            f"{path}: is in format version {header.get('version')}, and this temloop reads {VERSION}: "
            "update it"
        )
    for name, value in identity.items():
        if header.get(name) != value:
            difference = (
                "its scenario, or a file that it refers to, was different"
                if name == "fingerprint"
                else f"it has {name} {json.dumps(header.get(name))}, not {json.dumps(value)}"
            )
            raise InputError(f"{path.parent}: holds another sweep: {difference}. Choose another folder")
