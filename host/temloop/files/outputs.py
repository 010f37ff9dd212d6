"""Write a command's files into a folder without destroying anyone's work."""

import os
from collections.abc import Iterable, Mapping
from pathlib import Path

from temloop.files.atomic import write_atomically
from temloop.files.text import FilePath
from temloop.model.errors import InputError


def check_folder(folder: Path) -> None:
    """Fail now if the folder can't be made or written to later."""
    existing = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
    if not existing.is_dir():
        raise InputError(f"{existing}: is not a folder")
    if not os.access(existing, os.W_OK | os.X_OK):
        raise InputError(f"{existing}: can't be written to")


def check_not_inputs(outputs: Iterable[FilePath | None], inputs: Iterable[FilePath | None]) -> None:
    read = {Path(each).resolve() for each in inputs if each}
    for output in (each for each in outputs if each and Path(each).resolve() in read):
        raise InputError(f"{output}: is an input, and would be overwritten: choose another name")


def write_files(folder: Path, files: Mapping[str, str | bytes]) -> None:
    for name, content in files.items():
        try:
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"{error.filename}: can't be made a folder: {error.strerror}") from error
        write_atomically(folder / name, content)


def write_new_files(folder: Path, files: Mapping[str, str]) -> None:
    """Refuse to replace a file with anything else than it holds: a recording may depend on it."""
    check_folder(folder)
    for name, content in files.items():
        if (folder / name).is_file() and (folder / name).read_bytes() != content.encode():
            raise InputError(
                f"{folder / name}: exists already; remove it, or choose another folder with --out"
            )
    write_files(folder, files)
