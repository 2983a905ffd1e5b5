"""The options and the problem file together, as the arguments of the library."""

import re
from pathlib import Path
from typing import Any

import firedrake as fd
from mpi4py import MPI

from ..errors import InputError, require_choice
from ..fem.checks import positive_number, whole_number
from ..fem.data import Datum
from ..fem.parallel import on_root
from ..fem.tags import names_of
from ..io.expressions import parse_expression
from ..io.meshes.reading import read_mesh
from ..model.equations.choice import EQUATIONS
from ..problem import Problem
from .options import OPTIONS
from .problem_file import read_problem_file

_PLAIN_KEYWORDS = (
    "equation",
    "discretisation",
    "objective",
    "control-norm",
    "robin",
    "viscosity",
    "degree",
    "control-on",
    "supg",
    "measurements",
)


class Settings:
    """`values` holds the text of each option that is set. An option overrides the file."""

    def __init__(self, command: str, file: str | None, options: dict[str, Any]) -> None:
        self._command, self._file, self._options = command, file, options
        from_file = {} if file is None else on_root(MPI.COMM_WORLD, lambda: read_problem_file(Path(file)))
        self.values = {
            name: text for name, text in (from_file | options).items() if command in OPTIONS[name].commands
        }

    def place_of(self, subject: str) -> str:
        """Where the user set the argument that an error names."""
        name = subject.replace("_", "-")
        if name not in OPTIONS:
            return subject
        return f"{self._file}: {name}" if name in self.values and name not in self._options else f"--{name}"

    def check(self) -> None:
        """All that can be checked without the mesh, which may take long to build."""
        aimed = "objective" in self.values or "measurements" in self.values
        for name in ("mesh", "lam") if aimed else ("mesh", "target", "lam"):
            if name not in self.values:
                raise InputError(name, "is required, as an option or in a problem file")
        for name, text in self.values.items():
            if isinstance(text, str) and not text.strip():
                raise InputError(name, "is empty")
        self.lams()
        self.solve_options()

    def lams(self) -> list[float]:
        text = self.values["lam"].strip().strip("[]")
        if self._command != "sweep":
            if "," in text and not re.fullmatch(r"\d+,\d+", text):
                raise InputError("lam", f"takes one number, got {text!r}; a list is for sweep")
            return [positive_number("lam", _number("lam", text))]
        if comma := re.search(r"(?<![\w.+-])0,\d+", text):
            _number("lam", comma[0])
        return [positive_number("lam", _number("lam", entry)) for entry in text.rstrip(",").split(",")]

    def solve_options(self) -> dict[str, Any]:
        return self._converted(("method", "optimizer", "tol", "max-iterations", "max-dofs", "uniform"))

    def problem(self) -> Problem:
        arguments, values = self._converted(_PLAIN_KEYWORDS), self.values
        require_choice("equation", equation := arguments.get("equation", "poisson"), EQUATIONS)
        kind = EQUATIONS[equation]
        mesh = read_mesh(
            values["mesh"], degree=whole_number("degree", arguments.get("degree", kind.default_degree), 1, 3)
        )
        for name, text in values.items():
            if OPTIONS[name].metavar in ("EXPR", "VECTOR") and name != "reaction":
                vector = kind.has_vector_state or OPTIONS[name].metavar == "VECTOR"
                arguments[name.replace("-", "_")] = parse_expression(name, text, mesh, vector)
        if "reaction" in values:
            arguments["reaction"] = lambda u: parse_expression("reaction", values["reaction"], mesh, state=u)
        if "fixed" in values:
            arguments["fixed"] = _fixed_values(values["fixed"], mesh, kind.has_vector_state)
        if "observe" in values:
            text = values["observe"].strip()
            formula = text not in names_of(mesh)["cell"] and re.search(r"[<>≤≥=*^(]|(?i:field):", text)
            arguments["observe"] = parse_expression("observe", text, mesh) if formula else text
            if isinstance(arguments["observe"], float):
                raise InputError("observe", "the condition must depend on the position")
        return Problem(mesh, lam=self.lams()[0], **arguments)

    def _converted(self, names: tuple[str, ...]) -> dict[str, Any]:
        converted = {}
        for name in set(names) & set(self.values):
            value, metavar = self.values[name], OPTIONS[name].metavar
            if metavar in ("NAME", "NORM"):
                value = value.strip().lower()
            elif metavar in ("EPS", "TOL", "NU", "N", "P"):
                value = _number(name, value)
                value = int(value) if metavar in ("N", "P") and value.is_integer() else value
            converted[name.replace("-", "_")] = value
        return converted


def _number(name: str, text: str) -> float:
    try:
        return float(re.sub("[−–]", "-", text))
    except ValueError:
        comma = re.fullmatch(r"\s*-?\d+,\d+\S*\s*", text)
        cure = f"; decimals take a point: write {text.strip().replace(',', '.')}" if comma else ""
        raise InputError(name, f"expected a number, got {text.strip()!r}{cure}") from None


def _fixed_values(entries: list[str], mesh: fd.MeshGeometry, vector: bool) -> dict[str, Datum]:
    values: dict[str, Datum] = {}
    for entry in entries:
        tags, equals, formula = (part.strip() for part in entry.partition("="))
        if not (tags and equals):
            raise InputError("fixed", f"expected TAGS=EXPR, such as left,top=0.1*y, got {entry!r}")
        if tags in values:
            raise InputError("fixed", f"{tags!r} is given twice")
        values[tags] = parse_expression("fixed", formula, mesh, vector)
    return values
