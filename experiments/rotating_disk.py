"""Convergence to a rigid rotation: for the target (−y, x) on the unit disk, the optimum is u_d / (1 + 5λ)."""

from common import converged, dbc, guide, options, panels, report, save, study_rows, ufl

FLOWS = {"stokes": 1, "navier-stokes": 0.1}  # viscosities


def rotation(mesh):
    x, y = ufl.SpatialCoordinate(mesh)
    return ufl.as_vector([-y, x])


chosen = options(__doc__)
figure, both = panels(2, xlabel="mesh size $h$")
rows = []
for equation, viscosity in FLOWS.items():
    for cells, geometry in (("straight", 1), ("curved", 2)):
        meshes = [
            dbc.read_mesh(f"disk:{level}", degree=geometry) for level in range(1, 3 if chosen.quick else 6)
        ]
        posed = [
            dbc.Problem(mesh, equation=equation, viscosity=viscosity, target=rotation(mesh), lam=chosen.lam)
            for mesh in meshes
        ]
        study = converged(
            dbc.convergence_study(posed, exact=lambda mesh: rotation(mesh) / (1 + 5 * chosen.lam), tol=1e-10)
        )
        rows += study_rows(study, equation=equation, boundary=cells)
        style = "o-" if equation == "stokes" else "x--"  # the curves nearly coincide
        for axes, norm in zip(both, ("h1", "l2"), strict=True):
            axes.loglog(study.h, study.errors[norm], style, markersize=4, label=f"{equation}, {cells} cells")
            axes.set_ylabel(f"{norm.upper()} error")
guide(both[0], study.h, study.errors["h1"], 2.5, "$h^{2.5}$")
guide(both[1], study.h, study.errors["l2"], 3.5, "$h^{3.5}$")
report(chosen.out / "rotating_disk", rows)
save(figure, chosen.out / "rotating_disk")
