"""Write a scenario back, comments kept, so that it runs the same from another folder."""

import re
from hashlib import sha256
from pathlib import Path

import tomlkit

from temloop.files.text import iter_bytes
from temloop.scenario.document import assign, leaves
from temloop.scenario.loading import Scenario

INPUTS = "inputs"
_INCLUDES = re.compile(rb"(?im)^\s*\.(inc|lib)")


def portable_files(scenario: Scenario, folder: Path) -> dict[str, str | bytes]:
    """`scenario.toml` and copies of the files that it refers to, by their paths within `folder`.

    A SPICE file that includes others stays where it is, and is given by its full path.
    """
    document = tomlkit.parse(scenario.source.text)
    for key, value in scenario.source.changes:
        assign(document, key, str(value) if isinstance(value, Path) else value)
    document.update(version=scenario.version, seed=scenario.seed, engine=scenario.engine)
    written = dict(leaves(document))
    copies: dict[str, str | bytes] = {}
    for key, file in scenario.files:
        if key not in written:
            continue
        if file.resolve().is_relative_to(folder.resolve()):
            place = file.resolve().relative_to(folder.resolve()).as_posix()
        else:
            content = b"".join(iter_bytes(file))
            place = f"{INPUTS}/{file.name}"
            if copies.get(place, content) != content or _holds_other(folder / place, content):
                place = f"{INPUTS}/{sha256(content).hexdigest()[:8]}-{file.name}"
            if key.startswith("circuit.") and _INCLUDES.search(content.replace(b"\0", b"")):
                place = str(file)
            else:
                copies[place] = content
        assign(document, key, place)
    return {**copies, "scenario.toml": tomlkit.dumps(document)}


def _holds_other(path: Path, content: bytes) -> bool:
    return path.exists() and b"".join(iter_bytes(path)) != content
