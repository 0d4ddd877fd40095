"""The live iteration table."""

from rich.console import Console

from pdeopt.core.checks.finer import Check
from pdeopt.driver.result import Record, Result

_WIDTH = 13


class Table:
    """Prints a row for each iteration as it comes, and the verdict."""

    def __init__(self) -> None:
        self._console = Console(highlight=False, markup=False, soft_wrap=True)
        self._columns: list[str] = []

    def title(self, text: str) -> None:
        """Print what is about to run."""
        self._console.print(text, style="bold")

    def row(self, record: Record) -> None:
        """Print an iteration, under a new heading if it brings new columns."""
        cells = {
            "objective": f"{record.objective:.6e}",
            "optimality": f"{record.optimality:.2e}",
            "infeasibility": f"{record.infeasibility:.2e}",
            "seconds": f"{record.seconds:.2f}",
            **{name: f"{value:.3g}" for name, value in record.details.items()},
        }
        if not set(cells) <= set(self._columns):
            self._columns = list(cells)
            self._console.print(_line("iter", dict(zip(cells, cells, strict=True))), style="dim")
        self._console.print(_line(str(record.iteration), cells))

    def verdict(self, result: Result, *, is_coarse: bool) -> None:
        """Print what the run cost, and how it ended unless it only leads up to another."""
        if not is_coarse:
            self._console.print(result.message, style="green" if result.converged else "bold red")
        work = (f"{n} {name.replace('_', ' ')}" for name, n in result.counts.items() if n)
        self._console.print(
            f"Objective {result.objective:.8g} after {result.iterations} iterations and "
            f"{result.seconds:.1f} s: {', '.join(work)}."
        )

    def check(self, check: Check) -> None:
        """Print what a finer analysis has found."""
        self._console.print(str(check).removesuffix(check.message), end="")
        self._console.print(check.message, style="green" if check.holds else "bold red")

    def note(self, text: str) -> None:
        """Print a line."""
        self._console.print(text)


def _line(first: str, cells: dict[str, str]) -> str:
    widths = {name: _WIDTH if name == "objective" else max(len(name), 8) for name in cells}
    return " ".join(
        [f"{first:>4}", *(f"{text:>{widths[name] + 1}}" for name, text in cells.items())]
    )
