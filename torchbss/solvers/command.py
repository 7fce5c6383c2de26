"""An external program as the simulator."""

import hashlib
import itertools
import os
import tempfile
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from torchbss import arguments
from torchbss.errors import CommandError, MachineError, SetupError
from torchbss.files.journal import PathLike
from torchbss.problem.blocks.layout import Layout, element_names
from torchbss.problem.problem import SEED, Program
from torchbss.problem.space import Space
from torchbss.solvers import faults, request
from torchbss.solvers.attempt import Attempt
from torchbss.solvers.copies import Copies, copy_into
from torchbss.solvers.programs import programs, words
from torchbss.solvers.reading import Output, Reader
from torchbss.solvers.supervisor import LOG
from torchbss.solvers.templates import Placeholders, fill, inside, load

_PREFIX = "torchbss-call-"


class Command(Program):
    """An external program, to be given to `Problem` as its function.

    Each call runs in a new folder, without a shell. `{{name}}` in a template or an argument
    becomes that input's value in at most 20 characters, and `{{name:20.12E}}` uses a Python format.
    A discrete input of whole numbers gets no decimal point. Inputs given as a list are called
    `x1`, `x2`, and so on. With `stochastic=True`, `{{seed}}` becomes the call's own seed.

    A vector or a field is written with blanks between its values; with `{{name|commas}}` or
    `{{name:.6e|lines}}`, with those. `{{name[3]}}` is one value, counted from 0.

    Args:
        args: the program and its arguments, as a list or as one string to be split. A list of
            lists runs several programs in turn, and stops at the first that fails.
        templates: the files to write for each call: a mapping from each file's name to the `Path`
            of its template, or to its text; or a list of paths, which keep their names.
        output: how to read the result. A regular expression with a group for each output, whose
            last match counts; a list of them; or a function of the call's folder, a `Path`. With
            `outputs` in the problem, the function may return a dict.
        output_file: the file that the expression searches. The default is what the programs print.
        stdin: a file in the call's folder, which the last program gets as its standard input.
        files: files or folders to copy unchanged into each call's folder.
        timeout: seconds after which the call's programs and all their children are ended, even if
            Python has gone.
        retries: how often a failed call is tried again.
        workdir: where the calls' folders are made. The default is the temporary folder.
        keep: whether to keep the folders of calls that succeed. Failed ones are always kept.
        env: environment variables to add.
    """

    def __init__(
        self,
        args: str | Sequence[PathLike] | Sequence[Sequence[PathLike]],
        *,
        templates: Mapping[str, PathLike] | Sequence[PathLike] = (),
        output: Output,
        output_file: str | None = None,
        stdin: PathLike | None = None,
        files: Sequence[PathLike] = (),
        timeout: float | None = None,
        retries: int = 0,
        workdir: PathLike | None = None,
        keep: bool = False,
        env: Mapping[str, Any] | None = None,
    ) -> None:
        if not isinstance(env, Mapping | None):
            raise TypeError(f"env must be a dict of variables, not {env!r}")
        self._env = dict(
            zip(words("env", env or {}), words("env", (env or {}).values()), strict=True)
        )
        self._templates = load(templates)
        self._programs = programs(args, self._templates, self._env.get("PATH"))
        texts = (template.text for template in self._templates.values())
        self._placeholders = Placeholders([*itertools.chain(*self._programs), *texts])
        self._counts: frozenset[str] = frozenset()
        self._layout: Layout | None = None  # of the problem, if it has blocks
        files = [files] if isinstance(files, str | os.PathLike) else files
        self._files = [Path(file).absolute() for file in words("files", files)]
        if missing := [str(file) for file in self._files if not file.exists()]:
            raise ValueError(f"files names what does not exist: {missing}")
        self._stdin = None if stdin is None else inside("stdin", stdin)
        given = {Path(name).parts[0] for name in self._templates} | {f.name for f in self._files}
        if stdin is not None and len(self._programs) == 1 and not given & {*Path(stdin).parts[:1]}:
            raise ValueError(f"stdin={stdin!r} must name one of templates or files")
        self._read, self._keep = Reader(output, output_file or LOG), keep
        self._timeout = None if timeout is None else arguments.positive("timeout", timeout)
        self._retries = arguments.count("retries", retries, 0)
        self._workdir = None if workdir is None else Path(workdir).absolute()

    def __repr__(self) -> str:
        """With a digest of the templates, by which a reviewer knows that they have not changed."""
        texts = [template.text for template in self._templates.values()]
        digest = hashlib.sha256(ascii(texts).encode()).hexdigest()[:12]
        lines = "; ".join(" ".join(program) for program in self._programs)
        return f"Command({lines}" + f", templates {digest}" * bool(texts) + ")"

    @property
    def takes_seed(self) -> bool:
        return SEED in self._placeholders.by_name

    def check_inputs(self, space: Space, seeded: bool = False) -> None:
        self._placeholders.check_laws(space, [SEED] * seeded)
        self._counts = frozenset(space.counts + [SEED] * seeded)
        self._layout = (
            Layout(space.names, space.named, blocks=space.blocks) if space.blocks else None
        )

    def allow_nan(self, outputs: Collection[int | str], gradient: bool = False) -> None:
        self._read.spared |= set(outputs)
        self._read.gradient |= gradient

    def rounded(self, name: str, owner: str, value: float) -> float:
        return self._placeholders.rounded(dict.fromkeys([name, owner]), value)

    def _root(self) -> Path:
        return self._workdir or Path(tempfile.gettempdir())

    def has_begun(self, token: str) -> bool:
        return any(self._root().glob(f"{_PREFIX}{token}-*"))

    def tidy(self, tokens: Collection[str]) -> None:
        folders = self._root().glob(f"{_PREFIX}*") if tokens else ()
        own = [f for f in folders if f.name.removeprefix(_PREFIX).partition("-")[0] in tokens]
        request.remove(filter(request.released, own))

    def _values(self, x: Any, named: Mapping[str, Any]) -> dict[str, Any]:
        """For the name of each input, and of each value of a block."""
        if x is not None and self._layout is not None:
            named = self._layout.by_name(np.ravel(x)) | dict(named)
        elif x is not None:
            named = {f"x{j}": value for j, value in enumerate(np.ravel(x), 1)} | dict(named)
        values: dict[str, Any] = {}
        owners = {}
        for name, value in named.items():
            if np.size(value) == 1 and not (self._layout and name in self._layout.blocks):
                values[name], owners[name] = float(value), name
                continue
            values[name] = block = np.array(value, float).ravel()
            values |= (
                own := dict(zip(element_names(name, len(block)), block.tolist(), strict=True))
            )
            owners |= dict.fromkeys(own, name)
        self._placeholders.check_names(owners)
        return values

    def __call__(self, x: Any = None, /, **named: Any) -> Any:
        """Run the program at one point, and return its output or outputs."""
        values = self._values(x, named)
        lines = [[fill(word, values, self._counts) for word in line] for line in self._programs]
        texts = {name: fill(t.text, values, self._counts) for name, t in self._templates.items()}
        # A run that resumes comes to the same folders, unless the deck has been changed since.
        args = lines[0] if len(lines) == 1 and self._stdin is None else (lines, self._stdin)
        digest = hashlib.sha256(ascii((args, texts, self._env, self._files)).encode()).hexdigest()
        stem, retries = f"{_PREFIX}{request.token()}-{digest[:8]}", self._retries
        for count in itertools.count(1):
            attempt = Attempt(self._root() / f"{stem}-{count}", [Path(a[0]).name for a in lines])
            if request.served(attempt.folder):
                continue
            if new := self._prepare(attempt.folder, texts):
                numbers = {name: own for name, own in values.items() if not np.ndim(own)}
                attempt.run(lines, self._stdin, os.environ | self._env, self._timeout, numbers)
            try:
                return self._collect(attempt)
            except CommandError as error:
                if not new and isinstance(error, MachineError | SetupError) and not attempt.ran():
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
            copy_into(folder, self._files)
            for name, text in texts.items():
                (file := folder / name).parent.mkdir(parents=True, exist_ok=True)
                file.unlink(missing_ok=True)  # a copy may be read-only
                file.write_bytes((template := self._templates[name]).encoded(text))
                runs = any(Path(line[0]) == Path(name) for line in self._programs)
                if runs or (template.source and os.access(template.source, os.X_OK)):
                    file.chmod(0o700)
        except OSError as error:
            request.remove([folder])
            raise MachineError(f"the folder {folder} could not be set up: {error}") from error
        return True

    def _collect(self, attempt: Attempt) -> Any:
        attempt.wait()
        attempt.check(self._timeout)
        try:
            result = self._read(Copies(attempt.folder, self._files, self._templates))
        except Exception as error:
            kind = faults.kind_of(error)
            raise attempt.failure(f"left no readable output ({error})", kind) from error
        if not self._keep:
            request.release(attempt.folder)
        return result
