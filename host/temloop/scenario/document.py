"""A scenario as TOML: reading the text, addressing its keys, and saying what is wrong with them."""

import difflib
import re
import tomllib
from collections.abc import Iterator, Mapping, MutableMapping
from typing import Any, get_args

from pydantic import ValidationError

from temloop.model.errors import InputError
from temloop.scenario.values import Table, parse_quantity

MOST_CHARACTERS = 2_000_000
LISTED_ERRORS = 5
ALIKE = 0.6

# Strings and comments are matched only to be skipped.
_BARE_VALUE = re.compile(
    r'''"""[\s\S]*?"""|"(?:\\.|[^"\\\n])*"|'[^'\n]*'|#.*'''
    r"""|(?<![^\s=\[,])(?P<bare>[-+.\d][\w.%+-]*(?: [^\W\d]+)?)"""
)
_CAUSES = {
    "model_type": "must be a table",
    "tuple_type": "must be a list, in square brackets",
    "path_type": "must be a file's name, in quotes",
    "too_short": "must not be empty",
    "missing": "is missing",
}


def with_quantities_quoted(text: str) -> str:
    """Turn `r = 10k`, which isn't TOML but is what an engineer writes, into `r = "10k"`."""

    def quoted(match: re.Match[str]) -> str:
        bare = match["bare"]
        if not bare or re.fullmatch(r"[-+.\deE_]+", bare):
            return match[0]
        try:
            parse_quantity(bare)
        except ValueError:
            return bare
        return f'"{bare}"'

    return _BARE_VALUE.sub(quoted, text)


def parse_toml(text: str) -> tuple[str, dict[str, Any]]:
    """The text as valid TOML, and its tables."""
    if len(text) > MOST_CHARACTERS:
        raise InputError(f"is over the limit of {MOST_CHARACTERS:,} characters for a scenario")
    text = with_quantities_quoted(text.replace("\N{NO-BREAK SPACE}", " "))
    try:
        return text, tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        place = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1].strip()[:100] if place else ""
        hints = {
            r"[“”‘’]": "use straight quotes",
            r'"[^"]*\\': "write a path with / or in single quotes",
            r"=\s*-?\d+,\d": "write decimals with a point",
            r"=\s*[A-Za-z]": "text goes in quotes, and true and false in lower case",
        }
        hint = next((f"; {hint}" for pattern, hint in hints.items() if re.search(pattern, line)), "")
        raise InputError(f"is not valid TOML: {error}{line and f': {line}'}{hint}") from error


def assign(tables: Any, key: str, value: object) -> None:
    """Set a dotted key, or remove it with None. In a list of tables, no index means every one."""
    name, _, rest = key.replace("[", ".").replace("]", "").partition(".")
    if isinstance(tables, list):
        if not name.isdecimal():
            for each in tables:
                assign(each, key, value)
        elif int(name) >= len(tables):
            raise InputError(f"there is no entry {name} among {len(tables)}, counted from 0")
        elif rest:
            assign(tables[int(name)], rest, value)
        else:
            tables[int(name)] = value
    elif not isinstance(tables, MutableMapping):
        raise InputError(f"{name} can't be set inside a plain value")
    elif value is None and name not in tables:
        return
    elif rest:
        if name not in tables:
            tables[name] = {}
        assign(tables[name], rest, value)
    elif value is None:
        del tables[name]
    else:
        tables[name] = value


def leaves(tables: object, key: str = "") -> Iterator[tuple[str, object]]:
    """Every plain value of nested tables and lists, with its dotted key."""
    if isinstance(tables, Mapping | list | tuple):
        for name, inner in tables.items() if isinstance(tables, Mapping) else enumerate(tables):
            yield from leaves(inner, f"{key}.{name}" if key else str(name))
    else:
        yield key, tables


def explain(error: ValidationError, root: type[Table]) -> str:
    """What is wrong, by key. Unknown keys come first, because a misspelt key is also a missing one."""
    faults = error.errors(include_url=False)
    faults = [fault for fault in faults if fault["type"] == "extra_forbidden"] or [
        # A list that lost its only entry to another fault is not itself at fault.
        fault
        for fault in faults
        if fault["type"] != "too_short" or not fault["input"]
    ]
    sentences = []
    for fault in faults[:LISTED_ERRORS]:
        key = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in fault["loc"])[1:]
        names = [part for part in fault["loc"] if isinstance(part, str)]
        cause = re.sub(r"^Value error, ", "", fault["msg"]).replace("Input should", "must")
        if fault["type"] == "extra_forbidden":
            cause = f"is not a key; {_nearest_key(root, names)}"
        elif fault["type"] == "tuple_type" and names[-1] == "channels":
            cause = "each channel needs the heading [[machine.channels]], with double brackets"
        elif fault["type"] in _CAUSES:
            cause = _CAUSES[fault["type"]]
        elif fault["type"] != "value_error":
            cause += f", not {fault['input']!r:.40}"
            choices = re.findall(r"'([^']+)'", fault["msg"]) if fault["type"] == "literal_error" else []
            if nearest := _nearest(str(fault["input"]), choices):
                cause += f'; did you mean "{nearest}"?'
        sentences.append(f"{key}: {cause}" if key else cause)
    return "\n".join(sentences)


def _nearest(word: str, choices: list[str]) -> str | None:
    by_case = {choice.lower(): choice for choice in choices}
    close = difflib.get_close_matches(word.lower()[:100], by_case, 1, ALIKE)
    return by_case[close[0]] if close else None


def _nearest_key(root: type[Table], names: list[str]) -> str:
    *table, name = names
    keys = list(_valid_keys(root))
    beside = [key[-1] for key in keys if list(key[:-1]) == table]
    elsewhere = [key for key in keys if key[-1] == name]
    if len(elsewhere) == 1:
        home = ".".join(elsewhere[0][:-1])
        return f"did you mean {home}.{name}?" if home else f"put {name} at the top, before any table"
    if nearest := _nearest(name, beside):
        return f"did you mean {'.'.join([*table, nearest])}?"
    return f"the keys here are {', '.join(beside)}"


def _valid_keys(annotation: object) -> Iterator[tuple[str, ...]]:
    if isinstance(annotation, type) and issubclass(annotation, Table):
        for name, field in annotation.model_fields.items():
            yield (name,)
            yield from ((name, *inner) for inner in _valid_keys(field.annotation))
    else:
        for argument in get_args(annotation):
            yield from _valid_keys(argument)
