"""The file: a zip archive of one JSON document, and of the arrays that it names."""

import hashlib
import io
import json
import math
import zipfile
import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchbss.files import journal
from torchbss.files.journal import PathLike
from torchbss.files.whole import replacing, start_of

FORMAT, VERSION = "torchbss-result", 1
_DOCUMENT = "torchbss-result.json"
_ZIP = b"PK\x03\x04"
_DAMAGE = zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, OverflowError, MemoryError
_NONSENSE = LookupError, TypeError, AttributeError, RuntimeError, AssertionError

# A record as its kind and its fields, and back.
Opener = Callable[[Any], tuple[str, dict[str, Any]]]
Builder = Callable[[str, dict[str, Any]], Any]


class Damaged(Exception):
    """Its argument says what is wrong with the file."""


@dataclass
class Arrays:
    """Turns values into JSON and back. Equal arrays are stored once."""

    by_name: dict[str, np.ndarray] = field(default_factory=dict)

    def _name(self, array: np.ndarray) -> str:
        np.save(content := io.BytesIO(), array, allow_pickle=False)
        self.by_name[name := hashlib.sha256(content.getbuffer()).hexdigest()[:20]] = array
        return name

    def pack(self, value: Any, opened: Opener) -> Any:
        value = value.item() if isinstance(value, np.generic) else value
        if isinstance(value, float) and not math.isfinite(value):
            return {"float": str(value)}
        if value is None or isinstance(value, int | float | str):
            return value
        if isinstance(value, np.ndarray):
            return {"array": self._name(value)}
        if isinstance(value, torch.Tensor):
            return {"tensor": self._name(value.detach().cpu().numpy())}
        if isinstance(value, tuple | list):
            return [self.pack(own, opened) for own in value]
        if isinstance(value, frozenset):
            return {"set": self.pack(list(value), opened)}
        if isinstance(value, Mapping):
            return {"pairs": self.pack(list(value.items()), opened)}
        if isinstance(value, slice):
            return {"slice": [value.start, value.stop]}
        kind, fields = opened(value)
        return {"kind": kind} | {name: self.pack(own, opened) for name, own in fields.items()}

    def unpack(self, node: Any, built: Builder) -> Any:
        if isinstance(node, list):
            return tuple(self.unpack(own, built) for own in node)
        if not isinstance(node, dict):
            return node
        fields = {name: self.unpack(own, built) for name, own in node.items()}
        if "kind" in fields:
            return built(fields.pop("kind"), fields)
        readers: dict[str, Callable[[Any], Any]] = {
            "float": float,
            "array": lambda name: self.by_name[name].copy(order="K"),
            "tensor": lambda name: torch.from_numpy(self.by_name[name]),
            "set": frozenset,
            "pairs": dict,
            "slice": lambda ends: slice(*ends),
        }
        ((form, content),) = fields.items()
        return readers[form](content)


def is_saved(path: PathLike) -> bool:
    return (start := start_of(path)).startswith(_ZIP) and _DOCUMENT.encode() in start


def write(path: PathLike, document: dict[str, Any], arrays: Arrays) -> None:
    text = json.dumps({"format": FORMAT, "version": VERSION} | document, allow_nan=False)
    with (
        replacing(path) as file,
        zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
    ):
        archive.writestr(_DOCUMENT, text)
        for name, array in arrays.by_name.items():
            with archive.open(f"{name}.npy", "w", force_zip64=array.nbytes > 2**30) as member:
                np.save(member, array, allow_pickle=False)


@contextmanager
def naming_damage(path: PathLike, *others: type[Exception]) -> Iterator[None]:
    known: tuple[type[Exception], ...] = Damaged, *_DAMAGE, *_NONSENSE, *others
    try:
        yield
    except known as error:
        raise ValueError(f"{path} is cut short or damaged ({error}): copy it again") from error


def read(path: PathLike) -> tuple[dict[str, Any], Arrays]:
    raw = Path(path).expanduser().read_bytes()
    if journal.FORMAT.encode() in raw[:200]:
        raise ValueError(f"{path} is a journal, not a saved result: pass it as data= or journal=")
    foreign = ValueError(f"{path} is not a result that torchbss has saved")
    if not _ZIP.startswith(raw[:4]):
        raise foreign
    with naming_damage(path, ValueError):
        archive = zipfile.ZipFile(io.BytesIO(raw))
        own = _DOCUMENT in archive.namelist()
        document = json.loads(archive.read(_DOCUMENT)) if own else {}
        stated, newer = document.get("format"), document.get("version", 0) > VERSION
    if stated != FORMAT:
        raise foreign
    if newer:
        raise ValueError(
            f"{path} has the format version {document['version']}, and this torchbss reads up to "
            f"{VERSION}: install a newer torchbss"
        )
    with naming_damage(path, ValueError):
        names = (name for name in archive.namelist() if name.endswith(".npy"))
        files = ((name.removesuffix(".npy"), io.BytesIO(archive.read(name))) for name in names)
        return document, Arrays({name: np.load(own, allow_pickle=False) for name, own in files})
