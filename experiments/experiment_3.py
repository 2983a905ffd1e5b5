"""The paper's experiment 3: a target whose optimal state is zero."""

from common import options, orthogonal_target
from common.paper_figures import errors

chosen = options(__doc__)
errors(chosen.out / "experiment_3_errors", chosen, orthogonal_target, powers=(-2, -2), exact=lambda mesh: 0)
