"""Mean GMRES iterations for each augmented solve of sqp, beside those on Ridzal's slides."""

import importlib
from collections.abc import Iterator

import pdeopt as po
from benchmarks.common import table, verdict

# For each model: the parameters that vary, then their values and the slides' mean for each run.
SERIES: list[tuple[str, tuple[str, ...], dict[tuple[float, ...], float]]] = [
    ("burgers", ("nx",), {(100,): 7.9, (200,): 8.2, (400,): 8.1}),
    ("navier_stokes_step", ("refine",), {(0,): 14.5, (1,): 17.4, (2,): 21.4}),
    ("source_inversion", ("nx",), {(64,): 10.6, (128,): 12.0, (256,): 12.5}),
    (
        "source_inversion",
        ("nx", "diffusion"),
        {(128, 1e-2): 12.0, (128, 1e-3): 12.6, (128, 1e-4): 13.0},
    ),
    ("wave_focusing", ("nx", "wavenumber"), {(80, 8): 7.9, (160, 16): 5.8, (320, 32): 6.5}),
    ("plane_wave", ("nx", "wavenumber"), {(64, 4): 9.1, (128, 8): 7.7, (256, 16): 6.4}),
    ("conductivity_inversion", ("nx",), {(64,): 4.7, (128,): 4.6, (256,): 4.7}),
    ("elastic_inversion", ("nx",), {(32,): 9.1, (64,): 9.0, (128,): 9.7}),
]


def main() -> None:
    """Only counts are compared, so the machine need not be idle."""
    means: list[list[tuple[float, float]]] = []
    table(["Model", "Run", "Objective", "Steps", "CG", "GMRES mean", "The slides'"], _rows(means))
    is_met = all(ours <= 1.25 * slides for series in means for ours, slides in series)
    verdict("at most 1.25 times the slides' means", is_met)
    growth = max(max(series)[0] / min(series)[0] for series in means)
    verdict(f"level within each series (they vary by up to {growth:.2f} times)", growth <= 1.25)


def _rows(means: list[list[tuple[float, float]]]) -> Iterator[list[object]]:
    for name, keys, runs in SERIES:
        means.append([])
        for values, slides in runs.items():
            parameters = dict(zip(keys, values, strict=True))
            problem = importlib.import_module(f"pdeopt.models.{name}").problem(**parameters)
            result = po.minimize(problem, "sqp", max_iterations=100, verbose=False)
            if not result.converged:
                raise RuntimeError(f"{name}, {parameters}: {result.message}")
            counts = result.counts
            mean = counts["augmented_iterations"] / counts["augmented_solves"]
            means[-1].append((mean, slides))
            run = ", ".join(f"{key}={value:g}" for key, value in parameters.items())
            figures = result.iterations, counts["krylov_iterations"], f"{mean:.1f}", slides
            yield [name, run, f"{result.objective:.5g}", *figures]
