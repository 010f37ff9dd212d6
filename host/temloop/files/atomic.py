"""Write a file whole or not at all."""

import os
from pathlib import Path

from temloop.model.errors import InputError


def write_atomically(path: Path, content: str | bytes) -> None:
    """Replace `path` with `content`, text as UTF-8. On failure the old file stays as it was."""
    draft = path.parent / f".{path.name}.{os.getpid()}.part"
    try:
        try:
            draft.write_bytes(content.encode() if isinstance(content, str) else content)
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"{path}: can't be written: {error.strerror}") from error
