"""An external program as the simulator."""

import contextlib
import os
import re
import shlex
import shutil
import signal
import subprocess
import tempfile
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from torchbss import arguments
from torchbss.errors import CommandError
from torchbss.files import numerals
from torchbss.files.journal import PathLike
from torchbss.problem.inputs import InputSpace
from torchbss.problem.problem import Program
from torchbss.solvers.templates import Fields, fill

_LOG, _LOG_LINES = "torchbss.log", 15


def _read_text(path: Path) -> str:
    # Bytes that are not UTF-8, and line ends, pass through unchanged.
    return path.read_bytes().decode(errors="surrogateescape")


def _end_tree(process: "subprocess.Popen[bytes]") -> None:
    """End the process group, and descendants that have left it."""
    family = []
    with contextlib.suppress(psutil.Error):
        family = psutil.Process(process.pid).children(recursive=True)
    if hasattr(os, "killpg"):
        with contextlib.suppress(OSError):
            os.killpg(process.pid, signal.SIGKILL)
    for member in family:
        with contextlib.suppress(psutil.Error):
            member.kill()
    process.kill()
    process.wait()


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
            last match counts; or a function that takes the call's folder as a `Path`.
        output_file: the file that the expression searches. The default is what the program prints.
        files: files or folders to copy unchanged into each call's folder.
        timeout: seconds after which the program and all its children are ended.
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
        output: str | re.Pattern[str] | Callable[[Path], Any],
        output_file: str | None = None,
        files: Sequence[PathLike] = (),
        timeout: float | None = None,
        retries: int = 0,
        workdir: PathLike | None = None,
        keep: bool = False,
        env: Mapping[str, str] | None = None,
    ) -> None:
        words = shlex.split(args) if isinstance(args, str) else [os.fspath(word) for word in args]
        self._env = dict(env or {})
        program = shutil.which(words[0], path=self._env.get("PATH")) if words else None
        if program is None:
            raise ValueError(f"args must start with a program that can be run, not {args!r}")
        self._args = [os.path.abspath(program), *words[1:]]
        self._templates = self._load(templates)
        self._fields = Fields([*self._args, *self._templates.values()])
        self._files = [Path(file).absolute() for file in files]
        if missing := [str(file) for file in self._files if not file.exists()]:
            raise ValueError(f"files names what does not exist: {missing}")
        self._output = re.compile(output, re.MULTILINE) if isinstance(output, str) else output
        if isinstance(self._output, re.Pattern) and not self._output.groups:
            raise ValueError(
                f"output needs a group round each number, as in r'v = (\\S+)': {output!r}"
            )
        self._output_file, self._keep = output_file or _LOG, keep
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
            texts[name] = str(source) if is_text else _read_text(Path(source))
        return texts

    def check_inputs(self, space: InputSpace) -> None:
        self._fields.check_laws(space)

    def rounded(self, name: str, value: float) -> float:
        return self._fields.rounded(name, value)

    def __call__(self, x: Any = None, /, **named: Any) -> Any:
        """Run the program at one point, and return its output or outputs."""
        given = named or {f"x{j}": value for j, value in enumerate(np.ravel(x), 1)}
        values = {name: float(value) for name, value in given.items()}
        self._fields.check_names(values)
        for text in (*self._args, *self._templates.values()):
            fill(text, values)
        for _ in range(self._retries):
            with contextlib.suppress(CommandError):
                return self._attempt(values)
        return self._attempt(values)

    def _attempt(self, values: Mapping[str, float]) -> Any:
        if self._workdir is not None:
            self._workdir.mkdir(parents=True, exist_ok=True)
        folder = Path(tempfile.mkdtemp(prefix="torchbss-call-", dir=self._workdir))
        for file in self._files:
            (shutil.copytree if file.is_dir() else shutil.copy)(file, folder / file.name)
        for name, text in self._templates.items():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            (folder / name).write_bytes(fill(text, values).encode(errors="surrogateescape"))
        self._execute([fill(word, values) for word in self._args], folder)
        try:
            result = self._read(folder)
        except Exception as error:
            raise self._failure(f"left no readable output ({error})", folder) from error
        if not self._keep:
            shutil.rmtree(folder, ignore_errors=True)
        return result

    def _execute(self, args: list[str], folder: Path) -> None:
        with open(folder / _LOG, "wb") as log:
            process = subprocess.Popen(
                args,
                cwd=folder,
                env=os.environ | self._env,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=subprocess.STDOUT,
                start_new_session=True,
            )
        try:
            status = process.wait(self._timeout)
        except BaseException as error:
            _end_tree(process)
            if isinstance(error, subprocess.TimeoutExpired):
                raise self._failure(f"passed its timeout of {self._timeout:g} s", folder) from None
            raise
        if status:
            raise self._failure(f"ended with exit status {status}", folder)

    def _read(self, folder: Path) -> Any:
        if isinstance(self._output, re.Pattern):
            matches = list(self._output.finditer(_read_text(folder / self._output_file)))
            if not matches:
                raise ValueError(f"{self._output.pattern!r} is not in {self._output_file}")
            texts = [text or "" for text in matches[-1].groups()]
            values = [None if "," in text else numerals.parse(text) for text in texts]
            if None in values:
                raise ValueError(f"{texts} are not all plain numbers")
            result: Any = values[0] if len(values) == 1 else values
        else:
            result = self._output(folder)
        if np.isnan(np.asarray(result, dtype=float)).any():
            raise ValueError(f"the result is {result}")
        return result

    def _failure(self, what: str, folder: Path) -> CommandError:
        with open(folder / _LOG, "rb") as log:
            log.seek(max(0, log.seek(0, os.SEEK_END) - 4000))
            tail = "\n".join(log.read().decode(errors="replace").splitlines()[-_LOG_LINES:])
        program = Path(self._args[0]).name
        return CommandError(
            f"{program} {what}. Its folder is kept: {folder}\nThe log ends:\n{tail}"
        )
