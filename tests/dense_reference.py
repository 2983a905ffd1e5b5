"""The exact discrete optimum of a small problem, by dense algebra in extended precision.

    reference = optimum(problem, near=solution)
    assert reference.error(solution.state) < 1e-6

It reads the problem's public keywords, and shares no code with the package: `dense_elements` assembles.
The sensitivities S = dw/dx of the unknowns w to the controls x are formed column by column. The cost is a
sum of squares, so the QR factors of its Jacobian give variables in which the Hessian is the identity. There
a dual active set method solves the quadratic programme exactly. Repeating that step refines the answer of a
linear equation. For a nonlinear one it is Newton's method (SQP), for the local optimum next to `near`.

Each answer must meet the KKT conditions, and must stay in place when all matrices are disturbed by several
times their rounding error. Otherwise `Undetermined` is raised.

Not covered: equations and objectives of the user's own, drag, named directions, the weak discretisations,
the norm `slobodeckij`, curved and periodic meshes, and data that are not polynomials on each cell.
"""

from dataclasses import dataclass

import firedrake as fd
import numpy as np
import ufl
from dense_elements import EPSILON, REAL, Geometry, degree_of
from scipy import linalg, sparse
from scipy.sparse.linalg import splu
from ufl.algorithms import expand_derivatives

TRUSTED = 5e-8  # the largest relative uncertainty of an answer: a twentieth of the error that is promised
SETTLED = 1e-12  # a relative change of the state that ends an iteration
ROUNDING = 100 * EPSILON  # of a sum of many terms


class Undetermined(Exception):
    """The reference cannot tell the optimum."""


class NoMinimum(Undetermined):
    """The cost curves downward at this stationary point, along a direction that the constraints allow."""


def scaled(factors, matrix):
    """diag(factors) @ matrix."""
    return sparse.diags_array(np.array(factors, dtype=REAL)) @ matrix


def length(vector):
    return np.sqrt(vector @ vector)


@dataclass
class Squares:
    """½ ‖matrix @ u − data‖²."""

    matrix: sparse.sparray
    data: np.ndarray

    @classmethod
    def of(cls, weights, matrix, data=0):
        return cls(scaled(np.sqrt(weights), matrix), np.sqrt(weights) * data)

    @classmethod
    def sum(cls, terms):
        matrix = sparse.vstack([term.matrix for term in terms], format="csr")
        return cls(matrix, np.concatenate([term.data for term in terms]))

    def value(self, u):
        return length(self.matrix @ u - self.data) ** 2 / 2

    def gradient(self, u):
        return self.matrix.T @ (self.matrix @ u - self.data)

    def hessian(self, directions):
        return directions.T @ (self.matrix.T @ (self.matrix @ directions))


class Solver:
    """Solves for the unknowns in the mask `free`, by factors in double precision and iterative refinement."""

    def __init__(self, matrix, free):
        self.free = np.flatnonzero(free)
        self.matrix = sparse.csr_array(matrix)[self.free][:, self.free]
        try:
            self.factors = splu(sparse.csc_array(self.matrix.astype(float)))
        except RuntimeError as error:
            raise Undetermined("the state's operator is singular") from error

    def solve(self, right_hand_side):
        """The other unknowns are zero."""
        wanted = right_hand_side[self.free]
        solution = np.zeros_like(wanted)
        previous = np.inf
        for _ in range(20):
            correction = self.factors.solve((wanted - self.matrix @ solution).astype(float))
            solution += correction
            change = abs(correction).max(initial=0)
            if change > previous / 4 or change <= 1e-14 * abs(solution).max(initial=0):
                break
            previous = change
        if change > 1e-10 * abs(solution).max(initial=0):
            raise Undetermined("the state's operator is too close to singular")
        result = np.zeros_like(right_hand_side)
        result[self.free] = solution
        return result


class Boundary:
    """The parts of the boundary. `fixed`, `controlled` and `values` run over the state's coefficients."""

    def __init__(self, problem, geometry, space):
        self.nodes = geometry.nodes(space)
        self.space = space
        fixed_facets = np.zeros_like(geometry.boundary)
        self.values = np.zeros(space.dim(), dtype=REAL)
        for tags, datum in (problem.fixed or {}).items():
            fixed_facets |= geometry.tagged(tags)
            here = np.repeat(geometry.nodes_on(space, geometry.tagged(tags)), space.block_size)
            self.values[here] = self.nodal(datum)[here]
        if problem.actuators is not None:
            chosen = geometry.tagged([tag for tags, _ in problem.actuators for tag in tags])
        elif problem.control_on is not None:
            chosen = geometry.tagged(problem.control_on)
        else:
            chosen = geometry.boundary.copy()
            for tags in [*(problem.convection or {}), *(problem.flux or {})]:
                chosen &= ~geometry.tagged(tags)
        self.control_facets = chosen & ~fixed_facets
        self.free_facets = geometry.boundary & ~chosen & ~fixed_facets
        fixed_nodes = geometry.nodes_on(space, fixed_facets)
        self.control_nodes = geometry.nodes_on(space, self.control_facets) & ~fixed_nodes
        self.fixed = np.repeat(fixed_nodes, space.block_size)
        self.controlled = np.repeat(self.control_nodes, space.block_size)

    def nodal(self, datum):
        return np.column_stack([self.nodes.values(datum, i) for i in range(self.space.block_size)]).ravel()


def gradient_squares(geometry, space, weight=1):
    """½ ∫ weight |∇u|²."""
    points = geometry.cells(2 * space.ufl_element().degree() - 2 + degree_of(weight))
    weights = points.weights * points.values(weight)
    terms = [
        Squares.of(weights, points.matrix(space, component, (axis,)))
        for component in range(space.block_size)
        for axis in range(geometry.dimension)
    ]
    return Squares.sum(terms)


def value_squares(points, space, weight=1, target=0):
    """½ ∫ weight |u − target|²."""
    weights = points.weights * points.values(weight)
    terms = [
        Squares.of(weights, points.matrix(space, component), points.values(target, component))
        for component in range(space.block_size)
    ]
    return Squares.sum(terms)


def curl_squares(geometry, space):
    """½ ∫ |curl u|²."""
    points = geometry.cells(2 * space.ufl_element().degree() - 2)
    terms = [
        Squares.of(points.weights, points.matrix(space, i, (j,)) - points.matrix(space, j, (i,)))
        for i in range(geometry.dimension)
        for j in range(i)
    ]
    return Squares.sum(terms)


def given(datum, default):
    return default if datum is None else datum


class Transport:
    """−div(κ∇u) + b·∇u + c(u) = f. The residual is F(w) − `control_load` @ g."""

    flux = None

    def __init__(self, problem, geometry, space, boundary):
        degree = problem.degree
        kappa = given(problem.conductivity, 1)
        source = given(problem.source, 0)
        advection = given(problem.advection, 0)
        self.size = space.dim()
        self._u = fd.Function(space)
        self._one = fd.Function(space)
        self._reaction = [ufl.zero() if problem.reaction is None else problem.reaction(self._u)]
        for _ in range(2):
            self._reaction.append(self._derivative(self._reaction[-1]))
        self.linear = isinstance(self._reaction[2], ufl.classes.Zero)

        diffusion = gradient_squares(geometry, space, kappa).matrix
        self._operator = diffusion.T @ diffusion
        along_flow = degree - 1 + degree_of(advection)
        strong = max(
            along_flow, degree_of(self._reaction[0]), degree_of(source), degree_of(kappa) + degree - 2
        )
        self._points = points = geometry.cells(strong + max(degree, along_flow))
        self._values = points.matrix(space)
        slopes = [points.matrix(space, derivative=(i,)) for i in range(geometry.dimension)]
        streamwise = sum(scaled(points.values(advection, i), slope) for i, slope in enumerate(slopes))
        self._test = scaled(points.weights, self._values).T
        if problem.supg:
            tau = self._stabilisation(geometry, advection, kappa, degree)[points.cells]
            upwind = scaled(points.weights * tau, streamwise).T
            self._test = self._test + upwind
            for i, slope in enumerate(slopes):
                self._operator -= upwind @ scaled(points.values(kappa), points.matrix(space, 0, (i, i)))
                if degree_of(kappa) > 0:
                    self._operator -= upwind @ scaled(points.values(ufl.grad(kappa), i), slope)
        self._operator += self._test @ streamwise
        self._source = points.values(source)

        self._inflow = np.zeros(self.size, dtype=REAL)
        for tags, (h, ambient) in (problem.convection or {}).items():
            wall = geometry.facets(geometry.tagged(tags), 2 * degree + degree_of(h) + degree_of(ambient))
            exchange = value_squares(wall, space, h, ambient)
            self._operator += exchange.matrix.T @ exchange.matrix
            self._inflow += exchange.matrix.T @ exchange.data
        for tags, q in (problem.flux or {}).items():
            wall = geometry.facets(geometry.tagged(tags), degree + degree_of(q))
            self._inflow += wall.matrix(space).T @ (wall.weights * wall.values(q))

        self.control_load = sparse.csr_array((self.size, self.size), dtype=REAL)
        if problem.robin is not None:
            wall = geometry.facets(boundary.control_facets, 2 * degree + degree_of(kappa))
            exchange = value_squares(wall, space, kappa).matrix
            self.control_load = exchange.T @ exchange / REAL(problem.robin)
            self._operator += self.control_load

    def _derivative(self, expression):
        if isinstance(expression, ufl.classes.Zero):
            return expression
        return expand_derivatives(ufl.derivative(expression, self._u, self._one))

    @staticmethod
    def _stabilisation(geometry, advection, kappa, degree):
        """τ = ((2|b|/h)² + (12κ/h²)²)^(−1/2) at the centroids, with h = diameter/degree."""
        centroids = geometry.centroids()
        speed = np.sqrt(sum(centroids.values(advection, i) ** 2 for i in range(geometry.dimension)))
        h = geometry.diameters() / degree
        return 1 / np.hypot(2 * speed / h, 12 * centroids.values(kappa) / h**2)

    def _reaction_at(self, w, order):
        known = {self._u: self._values @ w, self._one: REAL(1)}
        return self._points.values(self._reaction[order], known=known)

    def residual(self, w):
        return self._operator @ w + self._test @ (self._reaction_at(w, 0) - self._source) - self._inflow

    def jacobian(self, w):
        return self._operator + self._test @ scaled(self._reaction_at(w, 1), self._values)

    def curvature(self, w, adjoint):
        """The Hessian of adjoint·F(w)."""
        return self._values.T @ scaled(self._reaction_at(w, 2) * (self._test.T @ adjoint), self._values)


class Flow:
    """Stokes or Navier–Stokes. The unknowns are the velocity and the pressure in units of ν/length.

    In a closed domain one more unknown lets div u be a constant, and `flux` @ u must vanish.
    """

    def __init__(self, problem, geometry, space, boundary):
        degree = problem.degree
        pressures = fd.FunctionSpace(problem.mesh, "CG", degree - 1)
        self._axes = range(geometry.dimension)
        self._velocities = space.dim()
        self.linear = problem.equation == "stokes"
        source = given(problem.source, 0)
        self._points = points = geometry.cells(max(3 * degree - 1, degree + degree_of(source)))
        self._values = [points.matrix(space, i) for i in self._axes]
        self._slopes = [[points.matrix(space, i, (j,)) for j in self._axes] for i in self._axes]

        viscosity = REAL(given(problem.viscosity, 1))
        friction = gradient_squares(geometry, space).matrix
        divergence = sum(self._slopes[i][i] for i in self._axes)
        pressure = scaled(points.weights / geometry.length, points.matrix(pressures))
        coupling = -pressure.T @ divergence
        blocks = [[friction.T @ friction, coupling.T], [coupling, None]]
        self.flux = None
        if not boundary.free_facets.any():
            self.flux = divergence.T @ points.weights
            mean = sparse.csr_array(pressure.sum(axis=0)[None] / geometry.length)
            blocks = [[*blocks[0], None], [*blocks[1], mean.T], [None, mean, None]]
        self._operator = viscosity * sparse.block_array(blocks, format="csr")
        self.size = self._operator.shape[0]
        self.control_load = sparse.csr_array((self.size, self._velocities), dtype=REAL)
        self._load = np.pad(self._force(source, geometry, space, boundary), (0, self.size - space.dim()))

    def _force(self, source, geometry, space, boundary):
        """(f, v). The pressure balances a constant part of f exactly, but for a load on the outflow."""
        forces = np.array([self._points.values(source, i) for i in self._axes])
        constant = forces[:, 0]
        load = sum(self._values[i].T @ (self._points.weights * (forces[i] - constant[i])) for i in self._axes)
        if boundary.free_facets.any():
            outflow = geometry.facets(boundary.free_facets, space.ufl_element().degree() + 1)
            head = (outflow.coordinates - outflow.coordinates[0]) @ constant
            for i in self._axes:
                load += outflow.matrix(space, i).T @ (outflow.weights * head * outflow.normals[:, i])
        return load

    def _padded(self, matrix):
        matrix = sparse.csr_array(matrix)
        matrix.resize((self.size, self.size))
        return matrix

    def _convection(self, w):
        """The derivative of ((∇u)u, v)."""
        u = w[: self._velocities]
        result = 0
        for i in self._axes:
            change = sum(
                scaled(slope @ u, value) + scaled(value @ u, slope)
                for value, slope in zip(self._values, self._slopes[i], strict=True)
            )
            result = result + scaled(self._points.weights, self._values[i]).T @ change
        return self._padded(result)

    def residual(self, w):
        stokes = self._operator @ w - self._load
        return stokes if self.linear else stokes + self._convection(w) @ w / 2

    def jacobian(self, w):
        return self._operator if self.linear else self._operator + self._convection(w)

    def curvature(self, w, adjoint):
        """The Hessian of adjoint·F(w)."""
        half = 0
        for i in self._axes:
            weights = self._points.weights * (self._values[i] @ adjoint[: self._velocities])
            half = half + sum(self._values[j].T @ scaled(weights, self._slopes[i][j]) for j in self._axes)
        return self._padded(half + half.T)


class DenseProblem:
    """Minimise objective(u) + regularisation(extension @ x), where g = prolongation @ x."""

    def __init__(self, problem, noise=0.0):
        is_flow = problem.equation in ("stokes", "navier-stokes")
        if not (is_flow or problem.equation == "poisson") or problem.discretisation != "continuous":
            raise NotImplementedError("this equation")
        self.problem = problem
        self.geometry = geometry = Geometry(problem.mesh, noise)
        make_space = fd.VectorFunctionSpace if is_flow else fd.FunctionSpace
        self.space = space = make_space(problem.mesh, "CG", problem.degree)
        self.state = slice(space.dim())
        self.boundary = boundary = Boundary(problem, geometry, space)
        self.equation = (Flow if is_flow else Transport)(problem, geometry, space, boundary)
        self.imposed = boundary.controlled & (problem.robin is None)
        self.free = ~self._on_unknowns(boundary.fixed | self.imposed)
        self.prolongation = self._prolongation()
        self.mass = value_squares(geometry.cells(2 * problem.degree), space)
        self.stiffness = gradient_squares(geometry, space)
        self.objective = self._objective()
        self.extension = self._measured(self.prolongation)
        self.regularisation = self._regularisation()

    def _on_unknowns(self, array):
        """With zeros for the pressure."""
        result = np.zeros((self.equation.size, *array.shape[1:]), dtype=array.dtype)
        result[self.state] = array
        return result

    def _prolongation(self):
        if self.problem.actuators is not None:
            return np.column_stack([self._shape(tags, shape) for tags, shape in self.problem.actuators])
        rows = np.flatnonzero(self.boundary.controlled)
        columns = np.arange(len(rows))
        entries = np.ones(len(rows), dtype=REAL)
        if self.problem.direction is not None:
            columns //= self.space.block_size
            entries = self.boundary.nodal(self.problem.direction)[rows]
        return sparse.csr_array((entries, (rows, columns)), (self.space.dim(), columns[-1] + 1)).toarray()

    def _shape(self, tags, shape):
        """Its nodal values, each times the share of the node's controlled facets that lie in its part."""
        boundary = self.boundary
        own = self.geometry.facet_counts(self.space, self.geometry.tagged(tags) & boundary.control_facets)
        controlled = self.geometry.facet_counts(self.space, boundary.control_facets)
        share = np.repeat(own.astype(REAL) / np.maximum(controlled, 1), self.space.block_size)
        return boundary.controlled * share * boundary.nodal(shape)

    def _objective(self):
        problem = self.problem
        terms = [Squares(sparse.csr_array((1, self.space.dim()), dtype=REAL), np.zeros(1, dtype=REAL))]
        if problem.objective == "dissipation":
            terms.append(gradient_squares(self.geometry, self.space, given(problem.viscosity, 1)))
        elif problem.objective == "vorticity":
            terms.append(curl_squares(self.geometry, self.space))
        elif problem.objective is not None or isinstance(problem.observe, tuple):
            raise NotImplementedError("this objective")
        elif problem.target is not None:
            weight = given(problem.observe, 1)
            points = self.geometry.cells(
                2 * max(problem.degree, degree_of(problem.target)) + degree_of(weight)
            )
            terms.append(value_squares(points, self.space, weight, problem.target))
        if problem.measurements is not None:
            sensors = problem.measurements
            evaluation = self.geometry.located(sensors.points).matrix(self.space)
            terms.append(Squares.of(sensors.weights.astype(REAL), evaluation, sensors.values))
        return Squares.sum(terms)

    def _extended(self, values, held):
        """Solves −div(κ∇u) = 0, where u has these values in the mask `held`. They are zero off it."""
        root = gradient_squares(self.geometry, self.space, given(self.problem.conductivity, 1)).matrix
        diffusion = root.T @ root
        return values - Solver(diffusion, ~held).solve(diffusion @ values)

    def _measured(self, g):
        """What the control norm measures: g itself, or its extension."""
        if self.problem.control_norm == "l2":
            return g
        return self._extended(g, self.boundary.fixed | self.boundary.controlled)

    def _reference(self):
        boundary = self.boundary
        if isinstance(self.problem.reference, str):
            return boundary.controlled * self._extended(boundary.values, boundary.fixed)
        return boundary.controlled * boundary.nodal(given(self.problem.reference, 0))

    def _regularisation(self):
        wall = self.geometry.facets(self.boundary.control_facets, 2 * self.problem.degree)
        norms = {
            "h1": [self.mass, self.stiffness],
            "seminorm": [self.stiffness],
            "l2": [value_squares(wall, self.space)],
        }
        if self.problem.control_norm not in norms:
            raise NotImplementedError("this norm")
        matrix = Squares.sum(norms[self.problem.control_norm]).matrix
        centre = matrix @ self._measured(self._reference())
        return Squares.of(np.full(matrix.shape[0], REAL(self.problem.lam)), matrix, centre)

    def error(self, u, exact):
        """Relative, in H1: the larger of those with 1 and with the domain's size as the unit of length."""
        errors = []
        for unit in (1, self.geometry.length):
            gap = self.mass.value(u - exact) / unit**2 + self.stiffness.value(u - exact)
            size = self.mass.value(exact) / unit**2 + self.stiffness.value(exact)
            errors.append(0.0 if gap == 0 else np.inf if size == 0 else float(np.sqrt(gap / size)))
        return max(errors)

    def controls_of(self, g):
        if self.problem.actuators is not None:
            return np.linalg.lstsq(self.prolongation.astype(float), g.astype(float))[0].astype(REAL)
        return g @ self.prolongation / (self.prolongation**2).sum(axis=0)

    def solve_state(self, x, guess, solver=None):
        """The unknowns w for the controls x, by Newton's method. A linear equation may bring its solver."""
        g = self.prolongation @ x
        w = guess.copy() if len(guess) == self.equation.size else self._on_unknowns(guess)
        w[self.state] = np.where(self.imposed, g, w[self.state])
        w[self.state] = np.where(self.boundary.fixed, self.boundary.values, w[self.state])
        previous = np.inf
        for _ in range(60):
            if solver is None or (previous > 1e-6 and not self.equation.linear):
                solver = Solver(self.equation.jacobian(w), self.free)
            step = solver.solve(self.equation.control_load @ g - self.equation.residual(w))
            w += step
            change = abs(step[self.state]).max() / max(abs(w[self.state]).max(), np.finfo(float).tiny)
            if change <= 1e-15 or previous / 4 < change < 1e-10:
                return w
            previous = change
        raise Undetermined("Newton's method finds no state")

    def _bound_on_controls(self, datum):
        if self.problem.actuators is not None:
            return np.array(datum, dtype=REAL)
        bound = self.boundary.nodal(datum)[self.boundary.controlled]
        return bound if self.problem.direction is None else bound[:: self.space.block_size]

    def constraints(self, x, w, sensitivities):
        """The constraints, linearised at x."""
        problem = self.problem
        boundary = self.boundary
        u = w[self.state]
        parts = []

        def require(values, rows, on_state=None):
            """values ≥ 0."""
            weights = sparse.csr_array((len(rows), len(u)), dtype=REAL) if on_state is None else on_state
            size = abs(x if on_state is None else u).max()
            finite = np.flatnonzero(np.isfinite(values))
            parts.append(
                Constraints(values[finite], rows[finite], weights[finite], np.full(len(finite), size))
            )

        require(np.zeros(0, dtype=REAL), np.zeros((0, len(x)), dtype=REAL))
        for sign, datum in ((1, problem.lower), (-1, problem.upper)):
            if datum is not None:
                require(sign * (x - self._bound_on_controls(datum)), sign * np.eye(len(x), dtype=REAL))
        for sign, datum in ((1, problem.state_lower), (-1, problem.state_upper)):
            if datum is not None:
                nodes = sign * sparse.eye_array(len(u), dtype=REAL, format="csr")[~boundary.fixed]
                require(nodes @ (u - boundary.nodal(datum)), nodes @ sensitivities[self.state], nodes)
        flux = self.equation.flux
        fixed_values = boundary.values
        if flux is None and problem.zero_net_flux:
            wall = self.geometry.facets(self.geometry.boundary, problem.degree)
            axes = range(self.geometry.dimension)
            flux = sum(wall.matrix(self.space, i).T @ (wall.weights * wall.normals[:, i]) for i in axes)
            fixed_values = 0 * fixed_values  # g vanishes at all nodes but its own
        if flux is not None:
            flux = flux / abs(flux).sum()
            row = flux @ self.prolongation
            if abs(row).max() > 1e-13 * abs(self.prolongation).max():  # else no control changes the flux
                signs = np.array([1, -1])
                require(signs * (row @ x + flux @ fixed_values), np.outer(signs, row))
        return Constraints(
            np.concatenate([part.slack for part in parts]),
            np.vstack([part.rows for part in parts]),
            sparse.vstack([part.on_state for part in parts], format="csr"),
            np.concatenate([part.sizes for part in parts]),
        )


@dataclass
class Constraints:
    """slack + rows @ step ≥ 0. `on_state` is the derivative by the state, and `sizes` scale the slack."""

    slack: np.ndarray
    rows: np.ndarray
    on_state: sparse.sparray
    sizes: np.ndarray


class Linearisation:
    """The sensitivities at w, and a `basis` of the controls in which the Gauss–Newton Hessian is about I."""

    def __init__(self, dense, w):
        self.dense = dense
        self.w = w
        self.jacobian = dense.equation.jacobian(w)
        self.solver = Solver(self.jacobian, dense.free)
        imposed = dense._on_unknowns(dense.imposed[:, None] * dense.prolongation)
        load = dense.equation.control_load @ dense.prolongation - self.jacobian @ imposed
        self.sensitivities = imposed + self.solver.solve(load)
        blocks = [
            dense.objective.matrix @ self.sensitivities[dense.state],
            dense.regularisation.matrix @ dense.extension,
        ]
        root = np.linalg.qr(np.vstack(blocks).astype(float), mode="r")
        if not np.diag(root).all():
            raise Undetermined("the cost does not depend on some control")
        self.basis = linalg.solve_triangular(root, np.eye(len(root))).astype(REAL)
        self.gauss_newton = dense.objective.hessian(self.sensitivities[dense.state] @ self.basis)
        self.gauss_newton += dense.regularisation.hessian(dense.extension @ self.basis)

    def gradient(self, x, w):
        dense = self.dense
        of_objective = dense.objective.gradient(w[dense.state]) @ self.sensitivities[dense.state]
        return of_objective + dense.regularisation.gradient(dense.extension @ x) @ dense.extension

    def hessian(self, constraints, multipliers):
        """Of the Lagrangian, in the `basis`."""
        dense = self.dense
        pull = constraints.on_state.T @ multipliers - dense.objective.gradient(self.w[dense.state])
        adjoint = Solver(self.jacobian.T, dense.free).solve(dense._on_unknowns(pull))
        directions = self.sensitivities @ self.basis
        return self.gauss_newton + directions.T @ (dense.equation.curvature(self.w, adjoint) @ directions)

    def orthonormal_basis(self, hessian, active_rows):
        """In it the Hessian is the identity, after stiffening it across the active constraints if need be."""
        normals = active_rows @ self.basis
        normals /= np.sqrt((normals**2).sum(axis=1, keepdims=True))
        for stiffness in (0, 1e2, 1e5, 1e8, 1e11):
            try:
                root = linalg.cholesky((hessian + stiffness * normals.T @ normals).astype(float))
            except linalg.LinAlgError:
                continue
            return self.basis @ linalg.solve_triangular(root, np.eye(len(root)))
        if self.dense.equation.linear:
            raise Undetermined("the Hessian is singular to rounding")
        raise NoMinimum("the Hessian is indefinite on the active constraints")


class ActiveSet:
    """Indices of constraints, with the QR factors of their normals: normals[indices] = rᵀ q."""

    def __init__(self, normals, indices):
        self.normals = normals
        self.indices = []
        self.q = np.zeros((normals.shape[1],) * 2, dtype=REAL)
        self.r = np.zeros_like(self.q)
        for index in indices:
            self.add(index)

    def split(self, vector):
        """Its coordinates along q and its remainder, by Gram–Schmidt with a second pass."""
        q = self.q[: len(self.indices)]
        along = q @ vector
        remainder = vector - along @ q
        again = q @ remainder
        return along + again, remainder - again @ q

    def add(self, index):
        count = len(self.indices)
        along, remainder = self.split(self.normals[index])
        if count == len(self.q) or length(remainder) == 0:
            raise Undetermined("the active constraints are linearly dependent")
        self.r[:count, count] = along
        self.r[count, count] = length(remainder)
        self.q[count] = remainder / length(remainder)
        self.indices.append(index)

    def drop(self, position):
        later = self.indices[position + 1 :]
        del self.indices[position:]
        for index in later:
            self.add(index)

    def combination(self, along):
        """The coefficients of the normals that give these coordinates along q."""
        result = along.copy()
        for i in reversed(range(len(result))):
            result[i] = (result[i] - self.r[i, i + 1 : len(result)] @ result[i + 1 :]) / self.r[i, i]
        return result

    def coordinates(self, products):
        """Along q, of a vector that has these products with the normals."""
        result = products.copy()
        for i in range(len(result)):
            result[i] = (result[i] - self.r[:i, i] @ result[:i]) / self.r[i, i]
        return result


def quadratic_programme(gradient, normals, slack, tolerance, multipliers):
    """The y that minimises ½|y|² + (gradient + multipliers @ normals)·y with slack + normals @ y ≥ 0.

    Returns y and its multipliers. This is Goldfarb and Idnani's dual active set method, started from the
    given multipliers. The gradient is that of the Lagrangian, so near the optimum nothing large cancels.
    """
    active = ActiveSet(normals, np.flatnonzero(multipliers))
    multipliers = multipliers.copy()
    while True:
        along, remainder = active.split(gradient)
        reach = active.coordinates(-slack[active.indices])
        y = reach @ active.q[: len(reach)] - remainder
        updated = multipliers[active.indices] + active.combination(reach + along)
        if updated.min(initial=0) >= 0:
            break
        leaving = active.indices[updated.argmin()]
        gradient = gradient + multipliers[leaving] * normals[leaving]
        multipliers[leaving] = 0
        active.drop(updated.argmin())
    multipliers[active.indices] = updated

    lengths = np.maximum(np.sqrt((normals**2).sum(axis=1)), np.finfo(float).tiny)
    entering = None
    for _ in range(100 * len(y)):
        if entering is None:
            violation = -(slack + normals @ y) - tolerance - ROUNDING * lengths * length(y)
            violation[active.indices] = 0
            if violation.max(initial=0) <= 0:
                return y, multipliers
            entering = (violation / lengths).argmax()
        along, direction = active.split(normals[entering])
        exchange = active.combination(along)
        shrinking = np.flatnonzero(exchange > 0)
        room = multipliers[active.indices][shrinking] / exchange[shrinking]
        full_step = np.inf
        if length(direction) > ROUNDING * lengths[entering]:
            full_step = -(slack[entering] + normals[entering] @ y) / (direction @ direction)
        step = min(full_step, room.min(initial=np.inf))
        if step == np.inf:
            raise Undetermined("the constraints cannot be met")
        y = y if full_step == np.inf else y + step * direction
        multipliers[active.indices] = np.maximum(multipliers[active.indices] - step * exchange, 0)
        multipliers[entering] += step
        if step == full_step:
            active.add(entering)
            entering = None
        else:
            position = shrinking[room.argmin()]
            multipliers[active.indices[position]] = 0
            active.drop(position)
    raise Undetermined("the active sets cycle")


@dataclass
class Optimum:
    """Controls x, unknowns w and multipliers. `uncertainty` is relative, in the measure of `error`."""

    dense: DenseProblem
    x: np.ndarray
    w: np.ndarray
    multipliers: np.ndarray
    uncertainty: float

    @property
    def state(self):
        return self.w[self.dense.state]

    @property
    def cost(self):
        regularisation = self.dense.regularisation.value(self.dense.extension @ self.x)
        return float(self.dense.objective.value(self.state) + regularisation)

    @property
    def state_h1(self):
        return float(
            np.sqrt(2 * (self.dense.mass.value(self.state) + self.dense.stiffness.value(self.state)))
        )

    def error(self, state):
        """The relative H1 distance of a Function from the optimal state. It has no floor."""
        return self.dense.error(coefficients(state), self.state)

    def shift(self, noise):
        """How far the state moves when each entry of the matrices gets a relative error of this size."""
        disturbed = minimise(DenseProblem(self.dense.problem, noise), self.x, self.w, self.multipliers)
        return max(self.dense.error(disturbed.state, self.state), disturbed.uncertainty)


def coefficients(function):
    return function.dat.data_ro.astype(REAL).ravel()


def minimise(dense, x, guess, multipliers=None):
    """Sequential quadratic programming, until the step is at the level of rounding.

    The step vanishes only at a KKT point, so the last steps' size is the check of those conditions.
    """
    linear = dense.equation.linear
    w = dense.solve_state(x, guess)
    changes = [np.inf]
    for iteration in range(30):
        if iteration == 0 or (changes[-1] > 1e-9 and not linear):
            model = Linearisation(dense, w)
            basis = None
        constraints = dense.constraints(x, w, model.sensitivities)
        gradient = model.gradient(x, w)

        def programme(basis, multipliers, constraints=constraints, gradient=gradient):
            stationarity = (gradient - multipliers @ constraints.rows) @ basis
            normals = constraints.rows @ basis
            tolerance = ROUNDING * constraints.sizes
            return quadratic_programme(stationarity, normals, constraints.slack, tolerance, multipliers)

        if multipliers is None:
            multipliers = np.zeros_like(constraints.slack)
            if not linear:  # the Hessian needs an estimate of them
                multipliers = programme(model.basis, multipliers)[1]
        if basis is None:
            hessian = model.gauss_newton if linear else model.hessian(constraints, multipliers)
            try:
                basis = model.orthonormal_basis(hessian, constraints.rows[multipliers > 0])
            except NoMinimum:
                basis = model.basis  # away from a stationary point, take a Gauss–Newton step
        y, multipliers = programme(basis, multipliers)
        step = basis @ y
        x = x + step
        moved = dense.solve_state(x, w + model.sensitivities @ step, model.solver)
        changes.append(dense.error(w[dense.state], moved[dense.state]))
        w = moved
        stalled = iteration >= 3 and changes[-1] > changes[-2] / 2 and (linear or changes[-1] < 1e-7)
        if changes[-1] <= SETTLED or stalled:
            if basis is model.basis:
                raise NoMinimum("the Hessian is indefinite on the active constraints")
            final = dense.constraints(x, w, model.sensitivities)
            if (final.slack < -1e-10 * final.sizes).any():
                raise Undetermined("rounding leaves a constraint unmet")
            return Optimum(dense, x, w, multipliers, max(changes[-2:]) if stalled else changes[-1])
    raise Undetermined("the steps do not settle")


def optimum(problem, near=None):
    """The discrete optimum. For a nonlinear equation it is the local one next to the Solution `near`."""
    dense = DenseProblem(problem)
    x = np.zeros(dense.prolongation.shape[1], dtype=REAL)
    guess = np.zeros(dense.space.dim(), dtype=REAL)
    if near is not None and not dense.equation.linear:
        x = dense.controls_of(coefficients(near.control))
        guess = coefficients(near.state)
    result = minimise(dense, x, guess)
    result.uncertainty = max(result.uncertainty, result.shift(4 * EPSILON))
    if not result.uncertainty <= TRUSTED:
        raise Undetermined(f"rounding in extended precision moves the state by {result.uncertainty:.1g}")
    return result


def state_for(problem, value):
    """The coefficients of the state for a constant control."""
    dense = DenseProblem(problem)
    x = np.full(dense.prolongation.shape[1], REAL(value))
    return dense.solve_state(x, np.full(dense.space.dim(), REAL(value)))[dense.state].astype(float)
