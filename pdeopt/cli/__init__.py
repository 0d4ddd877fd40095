"""The `pdeopt` command. It loads MPI and DOLFINx only when it has a problem to build."""

import io
import sys
import warnings
from argparse import ArgumentParser, Namespace
from collections.abc import Sequence
from contextlib import redirect_stderr, redirect_stdout
from importlib.metadata import version
from pathlib import Path
from typing import Any

import pdeopt
from pdeopt.cli import models
from pdeopt.cli.exits import CommandError, Exit
from pdeopt.cli.ranks import in_step, is_root
from pdeopt.stack import StackError, require_compiler, require_stack


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit code, which is the same on every rank."""
    arguments = _parse(argv)
    try:
        return int(arguments.command(arguments))
    except (CommandError, StackError) as error:
        if is_root():
            print(f"pdeopt: {error}", file=sys.stderr)
        return int(error.code if isinstance(error, CommandError) else Exit.BAD_INPUT)
    except KeyboardInterrupt:
        return int(Exit.INTERRUPTED)


def _run(arguments: Namespace) -> Exit:
    model = models.find(arguments.model)
    problem = _build(model, arguments.set)
    # An option that was not given keeps the default of `minimize`.
    given = {name: getattr(arguments, name) for name in ("method", "tol", "max_iterations")}
    options: dict[str, Any] = {
        name: value for name, value in given.items() if value is not None
    } | {
        "output": arguments.output or Path("runs", model.name),
        "overwrite": arguments.overwrite,
        "verbose": not arguments.quiet,
    }
    is_own = isinstance(problem, pdeopt.Model)
    if not is_root() and (problem.bounds.layout.comm if is_own else problem._comm).size == 1:
        options |= {"output": None, "verbose": False}  # Every rank solves all of a serial model.
    with warnings.catch_warnings(action="ignore", category=pdeopt.ConvergenceWarning):
        result = in_step(lambda: pdeopt.minimize(problem, **options))
    if arguments.quiet and not result.converged:
        raise CommandError(result.message, Exit.FAILED)
    return Exit.SUCCESS if result.converged else Exit.FAILED


def _check(arguments: Namespace) -> Exit:
    problem = _build(models.find(arguments.model), arguments.set)
    report = in_step(lambda: pdeopt.taylor_test(problem))
    if is_root():
        print(report)
    return Exit.SUCCESS if report.passed else Exit.FAILED


def _list(_: Namespace) -> Exit:
    if is_root():
        print("\n\n".join(model.describe() for model in models.shipped().values()))
    return Exit.SUCCESS


def _build(model: models.ModelFile, settings: Sequence[str]) -> Any:
    require_stack()
    in_step(require_compiler)
    return in_step(lambda: model.build(settings))


def _parse(argv: Sequence[str] | None) -> Namespace:
    if is_root():
        return _parser().parse_args(argv)
    with redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()):
        return _parser().parse_args(argv)


def _parser() -> ArgumentParser:
    parser = ArgumentParser(
        prog="pdeopt",
        description="PDE-constrained optimization on FEniCSx.",
        epilog="Exit codes: 0 success, 1 not converged or check failed, 2 bad input.",
    )
    parser.add_argument("--version", action="version", version=f"pdeopt {version('pdeopt')}")
    commands = parser.add_subparsers(title="commands", required=True)

    model = ArgumentParser(add_help=False)
    model.add_argument(
        "model", metavar="MODEL", help="a name from `pdeopt list`, or a .py file with problem()"
    )
    model.add_argument(
        "--set",
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help="a parameter of the model's problem(); may be repeated",
    )

    run = commands.add_parser("run", parents=[model], help="optimize a model")
    run.add_argument("--method", metavar="NAME", help="the optimizer (default: auto)")
    run.add_argument("--tol", type=float, metavar="T", help="bound on the scaled KKT residuals")
    run.add_argument("--max-iterations", type=int, metavar="N", help="stop after N iterations")
    run.add_argument("--output", type=Path, metavar="DIR", help="run folder (default: runs/MODEL)")
    run.add_argument("--overwrite", action="store_true", help="replace an earlier run in DIR")
    run.add_argument("--quiet", action="store_true", help="print only what goes wrong")
    run.set_defaults(command=_run)

    check = commands.add_parser("check", parents=[model], help="test a model's derivatives")
    check.set_defaults(command=_check)

    commands.add_parser("list", help="show the shipped models").set_defaults(command=_list)
    return parser
