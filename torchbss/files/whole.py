"""Files that are written whole or not at all."""

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from torchbss.files import journal
from torchbss.files.journal import PathLike


def start_of(path: PathLike) -> bytes:
    """The first bytes, by which a format is known; none if there is no such file."""
    if not (own := Path(path).expanduser()).is_file():
        return b""
    with open(own, "rb") as file:
        return file.read(200)


@contextmanager
def replacing(path: PathLike) -> Iterator[BinaryIO]:
    """A new file, which takes the place of `path` once it is on the disk."""
    target = Path(path).expanduser().resolve()
    if target.exists() and not target.is_file():
        raise ValueError(f"{path} is a folder or a device: name a file")
    if not target.parent.is_dir():
        raise FileNotFoundError(f"{path} cannot be written: there is no folder {target.parent}")
    if journal.FORMAT.encode() in start_of(target):
        raise ValueError(f"{path} is a journal, whose calls would be lost: name another file")
    draft = target.with_name(f".torchbss-{secrets.token_hex(6)}.part")
    try:
        with open(draft, "xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)
