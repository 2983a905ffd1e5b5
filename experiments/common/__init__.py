"""What the experiments share: options, problems, tables and axes. Nothing in this folder is run by hand.

Import it before Firedrake, since it sets the number of threads and hides the command line from PETSc.
"""

import argparse
import csv
import os
import sys
from pathlib import Path

os.environ.setdefault("OMP_NUM_THREADS", "1")

import numpy as np
import ufl
from matplotlib.figure import Figure
from tabulate import tabulate

import dbc_reduced as dbc

ARGUMENTS = sys.argv[1:]
del sys.argv[1:]  # PETSc would read them as its own options


def options(description: str | None, lam: float | None = 1.0) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="use coarse meshes")
    if lam is not None:
        parser.add_argument("--lam", type=float, default=lam, help=f"λ (default: {lam:g})")
    parser.add_argument("--out", type=Path, default=Path("results/experiments"), help="the result directory")
    chosen = parser.parse_args(ARGUMENTS)
    if lam is not None and not 0 < chosen.lam < np.inf:
        parser.error("--lam must be a finite number above 0")
    chosen.out.mkdir(parents=True, exist_ok=True)
    return chosen


def paper_target(mesh):
    x = ufl.SpatialCoordinate(mesh)
    return x[0] * (1 - x[1]) - 0.35


def orthogonal_target(mesh):
    """Δ(sin²πx sin²πy), which is orthogonal to all harmonic functions."""
    x, y = ufl.pi * ufl.SpatialCoordinate(mesh)
    return 2 * ufl.pi**2 * (ufl.cos(2 * x) * ufl.sin(y) ** 2 + ufl.sin(x) ** 2 * ufl.cos(2 * y))


def harmonic_target(mesh):
    """A harmonic polynomial of degree 4: r⁴ cos 4θ."""
    x = ufl.SpatialCoordinate(mesh)
    return x[0] ** 4 - 6 * x[0] ** 2 * x[1] ** 2 + x[1] ** 4


def harmonic_optimum(mesh, lam: float):
    """The exact state for that target on the unit disk or ball."""
    return harmonic_target(mesh) / (1 + lam + lam * 4 * (2 * 4 + mesh.geometric_dimension))


def problems(family: str, sizes, target, **arguments) -> list:
    meshes = [dbc.read_mesh(f"{family}:{size}", degree=arguments.get("degree", 1)) for size in sizes]
    return [dbc.Problem(mesh, target=target(mesh), **arguments) for mesh in meshes]


def converged(result):
    """No figure comes from a solve that failed."""
    if not result.converged:
        raise SystemExit("a solve did not converge")
    return result


def study_rows(study, **labels) -> list[dict]:
    rows = [labels | {"cells": cells, "h": h} for cells, h in zip(study.cells, study.h, strict=True)]
    for norm, errors in study.errors.items():
        for row, error, order in zip(rows, errors, [None, *study.orders[norm]], strict=True):
            row |= {norm: error, f"{norm}_order": order}
    return rows


def report(path: Path, rows: list[dict]) -> None:
    with path.with_suffix(".csv").open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, rows[0], lineterminator="\n")
        writer.writeheader()
        writer.writerows(rows)
    print(f"\n{path.name}\n{tabulate(rows, headers='keys', floatfmt='.3g')}", flush=True)


def panels(count: int = 1, width: float = 5.2, **style) -> tuple:
    figure = Figure(figsize=(width * count, 4), layout="constrained")
    return figure, figure.subplots(1, count, subplot_kw=style)


def guide(axes, x, y, power: float, label: str, offset: float = 0.3) -> None:
    """A dashed line ∝ x^power beside the end of a curve."""
    ends = np.array([x[0], x[-1]], dtype=float)
    line = offset * y[-1] * (ends / ends[1]) ** power
    axes.loglog(ends, line, "--", color="0.45", linewidth=1)
    side = {"ha": "right" if (offset < 1) == (power < 0) else "left", "va": "top" if offset < 1 else "bottom"}
    axes.annotate(label, np.sqrt([ends.prod(), line.prod()]), color="0.3", **side)


def save(figure, path: Path) -> None:
    for axes in figure.axes:
        axes.tick_params("x", which="minor", labelbottom=False)
        if axes.get_legend_handles_labels()[0] and not figure.legends:
            axes.legend(fontsize="small")
            axes.grid(alpha=0.3)
    figure.savefig(path.with_suffix(".png"), dpi=130)
