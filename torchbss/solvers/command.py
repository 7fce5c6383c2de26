"""An external program as the simulator."""

import hashlib
import itertools
import numbers
import os
import shlex
import shutil
import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from torchbss import arguments
from torchbss.errors import CommandError, MachineError, SetupError
from torchbss.files.journal import PathLike
from torchbss.problem.inputs import InputSpace
from torchbss.problem.problem import Program
from torchbss.solvers import faults, request
from torchbss.solvers.attempt import Attempt
from torchbss.solvers.reading import Output, Reader, read_text
from torchbss.solvers.supervisor import LOG
from torchbss.solvers.templates import Fields, fill

_PREFIX = "torchbss-call-"


def split(line: str, windows: bool = os.name == "nt") -> list[str]:
    """As a shell would. On Windows a backslash belongs to the path."""
    lexer = shlex.shlex(line, posix=True)
    lexer.whitespace_split, lexer.commenters = True, ""
    if windows:
        lexer.escape, lexer.quotes = "", '"'
    return list(lexer)


def _words(name: str, values: Any) -> list[str]:
    if wrong := [v for v in values if not isinstance(v, str | os.PathLike | numbers.Real)]:
        raise TypeError(f"{name} must hold strings, paths or numbers, not {wrong[0]!r}")
    return [os.fspath(v) if isinstance(v, os.PathLike) else str(v) for v in values]


class Command(Program):
    """An external program, to be given to `Problem` as its function.

    Each call runs in a new folder, without a shell. `{{name}}` in a template or an argument
    becomes that input's value in at most 20 characters, and `{{name:20.12E}}` uses a Python format.
    Inputs given as a list are called `x1`, `x2`, and so on.

    Args:
        args: the program and its arguments, as a list or as one string to be split.
        templates: the files to write for each call: a mapping from each file's name to the `Path`
            of its template, or to its text; or a list of paths, which keep their names.
        output: how to read the result. A regular expression with a group for each output, whose
            last match counts; a list of them; or a function of the call's folder, a `Path`. With
            `outputs` in the problem, the function may return a dict.
        output_file: the file that the expression searches. The default is what the program prints.
        files: files or folders to copy unchanged into each call's folder.
        timeout: seconds after which the program and all its children are ended, even if Python
            has gone.
        retries: how often a failed call is tried again.
        workdir: where the calls' folders are made. The default is the temporary folder.
        keep: whether to keep the folders of calls that succeed. Failed ones are always kept.
        env: environment variables to add.
    """

    def __init__(
        self,
        args: str | Sequence[str | os.PathLike[str]],
        *,
        templates: Mapping[str, PathLike] | Sequence[PathLike] = (),
        output: Output,
        output_file: str | None = None,
        files: Sequence[PathLike] = (),
        timeout: float | None = None,
        retries: int = 0,
        workdir: PathLike | None = None,
        keep: bool = False,
        env: Mapping[str, Any] | None = None,
    ) -> None:
        words = split(args) if isinstance(args, str) else _words("args", args)
        if not isinstance(env, Mapping | None):
            raise TypeError(f"env must be a dict of variables, not {env!r}")
        self._env = dict(
            zip(_words("env", env or {}), _words("env", (env or {}).values()), strict=True)
        )
        program = shutil.which(words[0], path=self._env.get("PATH")) if words else None
        if program is None:
            raise ValueError(f"args must start with a program that can be run, not {args!r}")
        self._args = [os.path.abspath(program), *words[1:]]
        self._templates = self._load(templates)
        self._fields = Fields([*self._args, *self._templates.values()])
        files = [files] if isinstance(files, str | os.PathLike) else files
        self._files = [Path(file).absolute() for file in _words("files", files)]
        if missing := [str(file) for file in self._files if not file.exists()]:
            raise ValueError(f"files names what does not exist: {missing}")
        self._read, self._keep = Reader(output, output_file or LOG), keep
        self._timeout = None if timeout is None else arguments.positive("timeout", timeout)
        self._retries = arguments.count("retries", retries, 0)
        self._workdir = None if workdir is None else Path(workdir).absolute()

    @staticmethod
    def _load(templates: Mapping[str, PathLike] | Sequence[PathLike]) -> dict[str, str]:
        if isinstance(templates, str | os.PathLike):
            templates = [templates]
        if not isinstance(templates, Mapping):
            templates = {Path(path).name: Path(path) for path in templates}
        texts = {}
        for name, source in templates.items():
            if Path(name).is_absolute() or ".." in Path(name).parts:
                raise ValueError(f"templates: {name!r} must stay inside the call's folder")
            is_text = isinstance(source, str) and ("{{" in source or "\n" in source)
            texts[name] = str(source) if is_text else read_text(Path(source))
        return texts

    def check_inputs(self, space: InputSpace) -> None:
        self._fields.check_laws(space)

    def rounded(self, name: str, value: float) -> float:
        return self._fields.rounded(name, value)

    def _root(self) -> Path:
        return self._workdir or Path(tempfile.gettempdir())

    def has_begun(self, token: str) -> bool:
        return any(self._root().glob(f"{_PREFIX}{token}-*"))

    def __call__(self, x: Any = None, /, **named: Any) -> Any:
        """Run the program at one point, and return its output or outputs."""
        given = named or {f"x{j}": value for j, value in enumerate(np.ravel(x), 1)}
        values = {name: float(value) for name, value in given.items()}
        self._fields.check_names(values)
        args = [fill(word, values) for word in self._args]
        texts = {name: fill(text, values) for name, text in self._templates.items()}
        # A run that resumes comes to the same folders, unless the deck has been changed since.
        digest = hashlib.sha256(ascii((args, texts, self._env, self._files)).encode()).hexdigest()
        stem, retries = f"{_PREFIX}{request.token()}-{digest[:8]}", self._retries
        for count in itertools.count(1):
            attempt = Attempt(self._root() / f"{stem}-{count}", Path(args[0]).name)
            if request.served(attempt.folder):
                continue
            if new := self._prepare(attempt.folder, texts):
                attempt.run(args, os.environ | self._env, self._timeout, values)
            try:
                return self._collect(attempt)
            except CommandError as error:
                if not new and isinstance(error, MachineError | SetupError):
                    request.release(attempt.folder)  # it died with an earlier run
                elif (retries := retries - 1) < 0 or isinstance(error, SetupError):
                    raise

    def _prepare(self, folder: Path, texts: Mapping[str, str]) -> bool:
        """False if the folder is there already."""
        try:
            folder.parent.mkdir(parents=True, exist_ok=True)
            if folder.exists():
                return False
            folder.mkdir(mode=0o700)
            for file in self._files:
                (shutil.copytree if file.is_dir() else shutil.copy)(file, folder / file.name)
            for name, text in texts.items():
                (folder / name).parent.mkdir(parents=True, exist_ok=True)
                (folder / name).write_bytes(text.encode(errors="surrogateescape"))
        except OSError as error:
            request.remove([folder])
            raise MachineError(f"the folder {folder} could not be set up: {error}") from error
        return True

    def _collect(self, attempt: Attempt) -> Any:
        attempt.wait()
        attempt.check(self._timeout)
        try:
            result = self._read(attempt.folder)
        except Exception as error:
            kind = faults.kind_of(error)
            raise attempt.failure(f"left no readable output ({error})", kind) from error
        if not self._keep:
            request.release(attempt.folder)
        return result
