"""A problem as the user states it: the keywords of `Problem`, from which the model are built."""

from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, fields
from typing import Any

import firedrake as fd
import ufl

from ..fem.data import Datum


@dataclass(frozen=True, eq=False)
class Statement:
    mesh: fd.MeshGeometry
    _: KW_ONLY
    target: Datum | None = None
    lam: float
    lower: Datum | None = None
    upper: Datum | None = None
    source: Datum | None = None
    control_norm: str = "h1"
    robin: float | None = None
    degree: int | None = None
    control_on: Any = None
    fixed: Mapping[Any, Datum] | None = None
    observe: Any = None
    conductivity: Datum | None = None
    objective: str | Callable[..., ufl.Form | float] | None = None
    quadrature_degree: int | None = None
    equation: str | Callable[..., ufl.Form] = "poisson"
    advection: Datum | None = None
    reaction: Callable[..., ufl.core.expr.Expr] | None = None
    supg: bool = False
    viscosity: float | None = None
    direction: Datum | None = None
    state_lower: Datum | None = None
    state_upper: Datum | None = None
    measurements: Any = None
    discretisation: str = "continuous"


def stated(statement: Statement) -> list[str]:
    """The optional keywords that are set."""
    optional = [field.name for field in fields(Statement) if field.default is None or field.default is False]
    return [
        name for name in optional if (value := getattr(statement, name)) is not None and value is not False
    ]
