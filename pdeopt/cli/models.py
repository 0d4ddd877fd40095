"""Find, describe and load the file behind a MODEL argument."""

import ast
import importlib
import importlib.util
import sys
import sysconfig
import traceback
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType
from typing import Any

import pdeopt
from pdeopt.cli.exits import CommandError
from pdeopt.cli.parameters import parse_settings, with_defaults


@dataclass(frozen=True)
class ModelFile:
    """A Python file that defines `problem(**parameters)`."""

    path: Path
    is_shipped: bool = False

    @property
    def name(self) -> str:
        """The file's name without its suffix."""
        return self.path.stem

    @property
    def resume_advice(self) -> str:
        """What a shipped model says of the runs of its earlier versions, if it has changed."""
        return getattr(self._import(), "RESUME_ADVICE", "") if self.is_shipped else ""

    def describe(self) -> str:
        """The name, summary and parameters, read from the source so that no import is needed."""
        source = self.path.read_text(encoding="utf-8")
        tree = ast.parse(source)
        summary = (ast.get_docstring(tree) or "").partition("\n")[0]
        settings = [
            f"    {name}={ast.get_source_segment(source, default) if default else '(required)'}"
            for function in _problem_functions(tree)
            for name, default in _parameters(function.args)
        ]
        return "\n".join([f"{self.name}: {summary}", *settings])

    def build(self, settings: Sequence[str]) -> tuple[Any, dict[str, Any]]:
        """Import the file and call its `problem` with `key=value` settings. Collective.

        Returns:
            The problem, and the values of all parameters.
        """
        from pdeopt.core.statement import Statement  # Late: it starts MPI.

        with self._blamed():
            function = getattr(self._import(), "problem", None)
        if not callable(function):
            raise CommandError(
                f"{self.path} has no problem(). Define a function `problem(**parameters)` that "
                "returns a pdeopt.Problem."
            )
        parameters = parse_settings(function, settings)
        with self._blamed():
            problem = function(**parameters)
        if not isinstance(problem, Statement | pdeopt.Model):
            raise CommandError(
                f"problem() in {self.path} returned {type(problem).__name__}. "
                "It must return a pdeopt.Problem, Scenarios, Coupled, FreeShape or Model."
            )
        return problem, with_defaults(function, parameters)

    def _import(self) -> ModuleType:
        if self.is_shipped:
            return importlib.import_module(f"pdeopt.models.{self.name}")
        # As for `python file.py`, the file's neighbours can be imported.
        sys.path.insert(0, str(self.path.resolve().parent))
        module = sys.modules["__pdeopt_model__"] = ModuleType("__pdeopt_model__")
        module.__file__ = str(self.path.resolve())
        exec(compile(self.path.read_bytes(), module.__file__, "exec"), vars(module))
        return module

    @contextmanager
    def _blamed(self) -> Iterator[None]:
        """Report an error with the lines of the model, and of its neighbours, that led to it."""
        try:
            yield
        except (Exception, SystemExit) as error:
            if self.is_shipped and isinstance(error, pdeopt.ProblemError):
                raise
            frames = traceback.extract_tb(error.__traceback__)
            lines = traceback.format_list([frame for frame in frames if self._owns(frame.filename)])
            lines += traceback.format_exception_only(error)
            raise CommandError(f"Error in {self.path}:\n{''.join(lines).rstrip()}") from error

    def _owns(self, filename: str) -> bool:
        """Whether a file is the model or lies beside it. An environment there does not count."""
        file, model = Path(filename), self.path.resolve()
        libraries = (sysconfig.get_path("stdlib"), sysconfig.get_path("purelib"), *pdeopt.__path__)
        return file.resolve() == model or (
            file.is_relative_to(model.parent) and not any(map(file.is_relative_to, libraries))
        )


def shipped() -> dict[str, ModelFile]:
    """The modules of `pdeopt.models` that define `problem`, by name. Its subpackages hold none."""
    package = importlib.util.find_spec("pdeopt.models")
    folders = (package and package.submodule_search_locations) or []
    return {
        path.stem: ModelFile(path, is_shipped=True)
        for folder in folders
        for path in sorted(Path(folder).glob("*.py"))
        if _problem_functions(ast.parse(path.read_bytes()))
    }


def find(model: str) -> ModelFile:
    """The user's file if `model` ends in .py, and otherwise the shipped model of that name."""
    if model.endswith(".py"):
        if not Path(model).is_file():
            raise CommandError(f"There is no file {model}.")
        return ModelFile(Path(model))
    if model not in (known := shipped()):
        raise CommandError(
            f"Unknown model {model!r}. Give a .py file, or one of: {', '.join(known)}."
        )
    return known[model]


def _problem_functions(tree: ast.Module) -> list[ast.FunctionDef]:
    return [f for f in tree.body if isinstance(f, ast.FunctionDef) and f.name == "problem"]


def _parameters(signature: ast.arguments) -> list[tuple[str, ast.expr | None]]:
    """Each parameter's name and default."""
    names = [argument.arg for argument in (*signature.args, *signature.kwonlyargs)]
    defaults = [*signature.defaults, *signature.kw_defaults]
    return list(zip(names, [None] * (len(names) - len(defaults)) + defaults, strict=True))
