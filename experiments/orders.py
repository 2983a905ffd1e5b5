"""Observed orders in the paper's four norms, against a reference on a mesh four times finer."""

from common import converged, dbc, options, paper_target, problems, report, save, study_rows

chosen = options(__doc__)
sizes = (2, 4, 8, 32) if chosen.quick else (4, 8, 16, 32, 64, 256)
rows = []
for name, lower in (("free", None), ("bounded", 0)):
    study = converged(
        dbc.convergence_study(problems("square", sizes, paper_target, lam=chosen.lam, lower=lower))
    )
    rows += study_rows(study, control=name)
    save(study.plot(), chosen.out / f"orders_{name}")
report(chosen.out / "orders", rows)
