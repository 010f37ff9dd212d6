"""Read a vendor's or a user's SPICE file as data, with everything that it includes.

ngspice can run commands, load code and open files on a netlist's say-so. So the file never reaches it as it
is: it is read here, each card is checked against a list of those that only define things, and the deck gets
the result.
"""

import os
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from difflib import get_close_matches
from pathlib import Path

from tem_circuits.errors import DesignError

MOST_FILES = 200
MOST_LINES = 500_000
DEFINITIONS = {
    ".subckt",
    ".ends",
    ".model",
    ".param",
    ".func",
    ".global",
    ".if",
    ".elseif",
    ".else",
    ".endif",
}
# What is left of a test bench. It would change our analysis, so it is dropped.
BENCH_CARDS = {
    *(
        ".ac",
        ".backanno",
        ".dc",
        ".four",
        ".meas",
        ".measure",
        ".noise",
        ".op",
        ".opt",
        ".option",
        ".options",
    ),
    *(".plot", ".print", ".probe", ".save", ".step", ".temp", ".tf", ".title", ".tran", ".width"),
}
# These are kept inside a subcircuit only, like its devices.
LOCAL_CARDS = {".ic", ".nodeset"}
INCLUDES = {".inc", ".include", ".lib"}
KNOWN_CARDS = DEFINITIONS | BENCH_CARDS | LOCAL_CARDS | INCLUDES | {".endl", ".end"}
# XSPICE and CIDER models that open files or start programs.
OUTSIDE_MODELS = re.compile(
    r"\b(file_?source|d_(source|state|process|cosim)|table[23]d|xfer|numd|numos|nbjt)\b"
)
SECTION_START = re.compile(r"(?i)\.lib\s+([\w+-]+)")
QUOTED = re.compile(r"([\"'])(.*?)\1(.*)")
# ngspice ends a line at `;`, at `//`, and at a `$` after a space or a comma.
INLINE_COMMENT = re.compile(r";.*|//.*|(^|[\s,])\$.*")
# What only PSpice writes. ngspice must be told of it before it reads the deck.
PSPICE = re.compile(
    r"(?im)^[^*].*\b(vswitch|iswitch|t_abs|if\s*\(|limit\s*\(|stp\s*\()|^\.model\s+\S+\s+(res|cap|ind|lpnp)\b"
)
# The names that vendors give a pin of each role.
PIN_NAMES = {
    "in+": r"\+in|in[+p]|vin[+p]|ip|noninv",
    "in-": r"-in|in[-nm]|vin[-nm]|inv",
    "v+": r"v\+|\+v|vcc\+?|vdd|vs?p|vs\+|vpos",
    "v-": r"v-|-v|vee|vcc-|vss|vs?[nm]|vs-|vneg",
    "out": r"v?out(put)?|vo",
    "in": r"v?in(put)?",
    "gnd": r"gnd|0",
}

# A file, and the `.lib` section of it that is wanted.
_Source = tuple[Path, str | None]


@dataclass(frozen=True)
class Subcircuit:
    """A subcircuit, the role of each of its pins in order, and the checked `text` that defines it."""

    path: Path
    subcircuit: str
    pins: tuple[str, ...]
    supplies: tuple[float, float]
    pspice: bool
    text: str
    parameters: tuple[str, ...] = ()  # that its first line declares, in lower case


@dataclass(frozen=True)
class _Card:
    """A line with its continuations, or a comment."""

    place: str
    text: str

    @property
    def keyword(self) -> str:
        return self.text.split()[0].lower().partition("(")[0]


def load_model(
    path: Path,
    subcircuit: str | None,
    pins: tuple[str, ...],
    supplies: tuple[float, float],
    *,
    read: Callable[[Path], str],
    pspice: bool | None = None,
    pins_stated: bool = True,
) -> Subcircuit:
    """Check and flatten the file. What is None is found from it, and so are pins that aren't stated."""
    lines: list[str] = []
    headers: dict[str, list[str]] = {}
    declared: dict[str, list[str]] = {}
    open_cards: list[_Card] = []
    for count, card in enumerate(_flatten(path, None, read, (), [])):
        if count > MOST_LINES:
            raise DesignError(f"{path}: more than {MOST_LINES} lines with its includes")
        keyword = card.keyword
        if keyword == ".subckt":
            header = re.split(r"(?i)\s(?:params:|optional:|text:|\w+\s*=)", card.text)[0]
            words = re.findall(r"[^\s(),]+", header)[1:]
            if not words:
                raise DesignError(f"{card.place}: .subckt has no name")
            if not open_cards:
                headers[words[0].lower()] = words
                declared[words[0].lower()] = re.findall(r"(\w+)\s*=(?!=)", card.text.lower())
            open_cards.append(card)
        elif keyword == ".ends":
            if not open_cards:
                raise DesignError(f"{card.place}: .ends has no .subckt")
            open_cards.pop()
        if keyword == "*" or keyword in DEFINITIONS or (open_cards and keyword not in BENCH_CARDS):
            lines.append(card.text)
    if open_cards:
        raise DesignError(f"{open_cards[-1].place}: .subckt has no .ends")
    text = "\n".join(lines) + "\n"
    used = {word for line in lines if line[0] in "xX" for word in line.lower().split()[1:]}
    name, *nodes = _choose(path, subcircuit, headers, used, len(pins))
    if not pins_stated:
        pins = _named_pins(nodes, pins) or pins
    if len(nodes) != len(pins):
        raise DesignError(
            f"{path}: {name} has {len(nodes)} pins ({' '.join(nodes)}), but `pins` lists {len(pins)}"
        )
    pspice = bool(PSPICE.search(text)) if pspice is None else pspice
    return Subcircuit(path, name, pins, supplies, pspice, text, tuple(declared[name.lower()]))


def _named_pins(nodes: list[str], usual: tuple[str, ...]) -> tuple[str, ...]:
    """Their roles, if every pin's name tells its role and they are all that is needed."""
    roles = [
        next((role for role, names in PIN_NAMES.items() if re.fullmatch(names, node.lower())), "")
        for node in nodes
    ]
    return (
        tuple(roles) if "" not in roles and len(set(roles)) == len(roles) and set(usual) <= set(roles) else ()
    )


def _choose(
    path: Path, wanted: str | None, headers: dict[str, list[str]], used: set[str], pins: int
) -> list[str]:
    """With none `wanted`, prefer one with so many pins, that no other uses, and of the file's name."""
    if not headers:
        raise DesignError(f"{path}: has no .subckt. ngspice can't read an encrypted model")
    if wanted and wanted.lower() in headers:
        return headers[wanted.lower()]
    fitting = [name for name, header in headers.items() if len(header) == 1 + pins]
    outermost = [name for name in headers if name not in used]
    likely = [name for name in outermost if name in fitting] or fitting or outermost
    named = [name for name in likely if name == path.stem.lower()]
    for candidates in () if wanted else (likely, named):
        if len(candidates) == 1:
            return headers[candidates[0]]
    nearest = get_close_matches(wanted.lower(), headers, 8, 0) if wanted else (likely or list(headers))[:8]
    names = ", ".join(headers[name][0] for name in nearest)
    problem = f"has no subcircuit {wanted!r}" if wanted else "has several subcircuits"
    raise DesignError(f"{path}: {problem}. Set `subcircuit` to one of: {names}")


def _cards(path: Path, text: str) -> list[_Card]:
    """Split a file into cards, and refuse those that could act outside the circuit, used or not."""
    groups: list[tuple[str, list[str]]] = []
    continued: list[str] | None = None
    for number, raw in enumerate(text.splitlines(), 1):
        line = "".join(letter if letter.isprintable() else " " for letter in raw).strip()
        place = f"{path}, line {number}"
        if re.match(r"\*#\s*[a-zA-Z]", line):
            raise DesignError(f"{place}: ngspice runs a `*#` line as a command. A model file may hold none")
        if line.startswith("+") and continued is not None:
            continued.append(INLINE_COMMENT.sub("", line[1:]))
        elif re.match(r"[.a-zA-Z]", line):
            # A quoted path may hold what would otherwise start a comment.
            continued = [
                line if re.match(r"(?i)\.(inc|lib)\w*\s+[\"']", line) else INLINE_COMMENT.sub("", line)
            ]
            groups.append((place, continued))
        elif line:
            groups.append((place, ["*", line.removeprefix("*").rstrip("\\ ")]))
    # Some versions of ngspice join a line that ends in backslashes to the next.
    cards = [_Card(place, " ".join(pieces).rstrip("\\ ")) for place, pieces in groups]
    for card in cards:
        if card.keyword.startswith((".control", ".endc")):
            raise DesignError(
                f"{card.place}: a .control block can run any command. A model file may hold none: "
                "delete it, down to .endc"
            )
        if card.keyword.startswith(".") and card.keyword not in KNOWN_CARDS:
            raise DesignError(f"{card.place}: {card.keyword} isn't allowed in a model file")
        if card.keyword == ".model" and (found := OUTSIDE_MODELS.search(card.text.lower())):
            raise DesignError(f"{card.place}: a {found[0]} model can open other files, so it isn't allowed")
    return cards


def _flatten(
    path: Path,
    section: str | None,
    read: Callable[[Path], str],
    parents: tuple[_Source, ...],
    opened: list[Path],
) -> Iterator[_Card]:
    """The cards of one `.lib` section, or those outside all sections, with includes put in place."""
    parents = (*parents, (path.resolve(), section))
    opened.append(path)
    inside, found = None, section is None
    for card in _cards(path, read(path)):
        if card.keyword == ".endl":
            inside = None
        elif card.keyword == ".lib" and (named := SECTION_START.fullmatch(card.text)):
            inside = named[1].lower()
            found |= inside == section
        elif inside != section or card.keyword == ".end":
            continue
        elif card.keyword in INCLUDES:
            target, part = _target(card, path.parent)
            if (target.resolve(), part) in parents:
                raise DesignError(f"{card.place}: {target.name} includes itself")
            if len(opened) >= MOST_FILES:
                raise DesignError(f"{card.place}: a model may include at most {MOST_FILES} files")
            yield from _flatten(target, part, read, parents, opened)
        else:
            yield card
    if not found:
        raise DesignError(f"{path}: has no section `.lib {section}`")


def _target(card: _Card, folder: Path) -> _Source:
    """The file that an include names, and its section if any. A path may hold spaces, quoted or not."""
    argument = card.text[len(card.keyword) :].strip()
    readings = [(argument, ""), argument.rpartition(" ")[::2]]
    if quoted := QUOTED.fullmatch(argument):
        readings = [(quoted[2], INLINE_COMMENT.sub("", quoted[3]))]
    for name, section in readings:
        target = folder / name.strip().replace("\\", "/")
        if os.path.isfile(target):  # noqa: PTH113 (Path.is_file raises on a name that is too long)
            return target, section.strip().lower() or None
    raise DesignError(f"{card.place}: the included file {folder / readings[0][0]} doesn't exist")
