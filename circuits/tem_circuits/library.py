"""Find ngspice's shared library, and the XSPICE code models that were built with it."""

import ctypes
import ctypes.util
import os
import re
import shutil
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

from tem_circuits.errors import SpiceError

LIBRARY_VARIABLE, MODELS_VARIABLE = "NGSPICE_LIBRARY_PATH", "NGSPICE_CODE_MODELS"
HOMEBREW_PREFIXES = ("/opt/homebrew", "/usr/local", "/home/linuxbrew/.linuxbrew")
# What each is needed for. The others are loaded if they are there.
NEEDED_MODELS = {"spice2poly": "POLY sources", "analog": "the one-shot", "xtradev": "PSpice's switches"}
OTHER_MODELS = ("digital", "xtraevt", "table")
# The program and the library both start with this line.
BANNER = re.compile(r"^\*\* ngspice-(\S+)", re.MULTILINE)


def find_library() -> str:
    """The name to load ngspice's shared library by. Fails with the command that installs it."""
    if chosen := os.environ.get(LIBRARY_VARIABLE):
        candidates = [chosen]
    else:
        # Debian has the unversioned name only in its -dev package, and macOS doesn't search Homebrew.
        names = ("libngspice.so.0", "libngspice.0.dylib")
        prefixes = (os.environ.get("HOMEBREW_PREFIX", sys.prefix), sys.prefix, *HOMEBREW_PREFIXES)
        candidates = [*names, *(str(Path(prefix, "lib", name)) for prefix in prefixes for name in names)]
    for candidate in candidates:
        with suppress(OSError):
            if hasattr(library := ctypes.CDLL(candidate), "ngSpice_Init"):
                return _file_of(library) or candidate
    if not chosen and (found := ctypes.util.find_library("ngspice")):
        return found
    problem = f"can't be loaded from {LIBRARY_VARIABLE}={chosen}" if chosen else "wasn't found"
    raise SpiceError(
        f"ngspice's shared library {problem}. Install it with `{_install()}`, or set "
        f"{LIBRARY_VARIABLE} to its path"
    )


def code_models(library: str) -> list[Path]:
    """Those beside the library, as another version's would crash it. Fails with the names of missing ones."""
    beside = Path(library).resolve().parent / "ngspice"
    # Homebrew installs them with the program, which is a package of its own.
    folders = [
        beside,
        *(Path(prefix, "lib", "ngspice") for prefix in HOMEBREW_PREFIXES if library.startswith(prefix)),
    ]
    if chosen := os.environ.get(MODELS_VARIABLE):
        folders = [Path(chosen).absolute()]
    folder = next((each for each in folders if (each / "analog.cm").is_file()), folders[0])
    missing = [
        f"{name}.cm, for {use}"
        for name, use in NEEDED_MODELS.items()
        if not (folder / f"{name}.cm").is_file()
    ]
    if missing:
        raise SpiceError(
            f"{library} needs code models that {folder} lacks: {'; '.join(missing)}. Install them with "
            f"`{_install()}`, or set {MODELS_VARIABLE} to the folder that has them"
        )
    return [path for name in (*NEEDED_MODELS, *OTHER_MODELS) if (path := folder / f"{name}.cm").is_file()]


def mismatch(library: str, version: str, models: Path) -> str:
    """Both versions and the remedy, for a library that fails on these code models. Empty if they match."""
    other = _models_version(models)
    if not version or other == version:
        return ""
    place = Path(library).resolve()
    remedy = f"set {MODELS_VARIABLE} to the folder of ngspice {version}'s"
    if not os.environ.get(MODELS_VARIABLE):
        if "Cellar" in place.parts:
            remedy = "run `brew upgrade ngspice libngspice`"
        elif any(map(place.is_relative_to, ("/usr/lib", "/lib"))) and shutil.which("apt-get"):
            remedy = "run `sudo apt-get install ngspice=$(dpkg-query -W -f '${Version}' libngspice0)`"
    theirs = f"are version {other}" if other else "seem to be of another"
    return (
        f"ngspice's library, {library}, is version {version}, but the code models in {models} {theirs}, "
        f"and it can't run them. To match them, {remedy}"
    )


def _models_version(folder: Path) -> str:
    """Code models state no version, so ask the program that was installed with them."""
    # They are in PREFIX/lib/ngspice, or PREFIX/lib/ARCHITECTURE/ngspice.
    for prefix in folder.resolve().parents[1:3]:
        with suppress(OSError, subprocess.TimeoutExpired):
            said = subprocess.run([prefix / "bin" / "ngspice", "--version"], capture_output=True, timeout=10)
            if found := BANNER.search(said.stdout.decode(errors="replace")):
                return found[1]
    return ""


def _install() -> str:
    return (
        "brew install ngspice libngspice"
        if sys.platform == "darwin"
        else "sudo apt-get install ngspice libngspice0"
    )


def _file_of(library: ctypes.CDLL) -> str:
    """The path that the system loaded it from, or nothing where that can't be asked."""
    found = (ctypes.c_char_p * 4)()  # Dl_info, whose first field is the path
    with suppress(AttributeError, OSError, TypeError):
        ctypes.CDLL(None).dladdr(ctypes.cast(library.ngSpice_Init, ctypes.c_void_p), found)
    return str(Path(os.fsdecode(found[0])).absolute()) if found[0] else ""
