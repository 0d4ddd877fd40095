"""The `pdeopt` command. It loads MPI and DOLFINx only for the commands that need them."""

import io
import sys
import warnings
from argparse import ArgumentParser, Namespace
from collections.abc import Sequence
from contextlib import redirect_stderr, redirect_stdout
from importlib import import_module
from importlib.metadata import version
from pathlib import Path
from typing import Any

import pdeopt
from pdeopt.backend.stack import StackError, require_compiler, require_stack
from pdeopt.cli import models
from pdeopt.cli.exits import CommandError, Exit
from pdeopt.cli.ranks import from_root, in_step, is_root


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
    problem, parameters = _build(model, arguments.set)
    from pdeopt.core.statement import compiled
    from pdeopt.io.folder.checkpoints import ForeignCheckpointError
    from pdeopt.io.folder.origin import of_model
    from pdeopt.io.folder.signals import deferred_signals

    # An option that was not given keeps the default of `minimize`.
    given = {name: getattr(arguments, name) for name in ("method", "tol", "max_iterations")}
    options: dict[str, Any] = {
        name: value for name, value in given.items() if value is not None
    } | {
        "output": arguments.output or Path("runs", model.name),
        "overwrite": arguments.overwrite,
        "resume": arguments.resume,
        "start_from": arguments.start_from,
        "verbose": not arguments.quiet,
    }
    is_serial = in_step(lambda: compiled(problem)).comm.size == 1

    def optimize() -> tuple[bool, str]:
        if is_serial and not is_root():
            return True, ""  # Rank 0 solves all of it, and gives the verdict.
        try:
            result = pdeopt.minimize(problem, **options)
        except ForeignCheckpointError as error:
            raise CommandError(f"{error} {model.resume_advice}".rstrip()) from None
        return result.converged, result.message

    with (
        warnings.catch_warnings(action="ignore", category=pdeopt.ConvergenceWarning),
        deferred_signals(is_serial and not is_root()),  # Its death would end rank 0 too.
        of_model(model.name if model.is_shipped else model.path.name, parameters),
    ):
        converged, message = from_root(in_step(optimize))
    if arguments.quiet and not converged:
        raise CommandError(message, Exit.FAILED)
    return Exit.SUCCESS if converged else Exit.FAILED


def _check(arguments: Namespace) -> Exit:
    problem, _ = _build(models.find(arguments.model), arguments.set)
    report = in_step(lambda: pdeopt.taylor_test(problem))
    if is_root():
        print(report)
    return Exit.SUCCESS if report.passed else Exit.FAILED


def _report(arguments: Namespace) -> Exit:
    require_stack()
    from mpi4py import MPI

    from pdeopt.core.errors import on_root
    from pdeopt.io.report.page import write_report

    page = in_step(lambda: on_root(MPI.COMM_WORLD, lambda: write_report(arguments.folder)))
    if is_root():
        print(page)
    return Exit.SUCCESS


def _list(_: Namespace) -> Exit:
    if is_root():
        print("\n\n".join(model.describe() for model in models.shipped().values()))
    return Exit.SUCCESS


def _build(model: models.ModelFile, settings: Sequence[str]) -> tuple[Any, dict[str, Any]]:
    require_stack()
    import_module("pdeopt.api")  # A model may compile forms before it uses any of these names.
    from pdeopt.backend.petsc.errors import default_sigterm

    default_sigterm()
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
    run.add_argument(
        "--tol",
        type=float,
        metavar="T",
        help="bound on the scaled KKT residuals (default: the method's)",
    )
    run.add_argument("--max-iterations", type=int, metavar="N", help="stop after N iterations")
    run.add_argument("--output", type=Path, metavar="DIR", help="run folder (default: runs/MODEL)")
    run.add_argument("--overwrite", action="store_true", help="replace an earlier run in DIR")
    run.add_argument("--resume", action="store_true", help="go on from a checkpoint in DIR")
    run.add_argument(
        "--start-from", type=Path, metavar="DIR", help="begin at the design of a run on any mesh"
    )
    run.add_argument("--quiet", action="store_true", help="print only what goes wrong")
    run.set_defaults(command=_run)

    check = commands.add_parser("check", parents=[model], help="test a model's derivatives")
    check.set_defaults(command=_check)

    report = commands.add_parser("report", help="write a run's report.html again")
    report.add_argument("folder", type=Path, metavar="DIR", help="the run folder")
    report.set_defaults(command=_report)

    commands.add_parser("list", help="show the shipped models").set_defaults(command=_list)
    return parser
