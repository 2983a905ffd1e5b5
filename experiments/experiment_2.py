"""The paper's experiment 2: the same target, with g ≥ 0."""

from common import options, paper_target
from common.paper_figures import errors, solution

chosen = options(__doc__)
errors(chosen.out / "experiment_2_errors", chosen, paper_target, powers=(-1, -2), lower=0)
solution(chosen.out / "experiment_2_solution", chosen, paper_target, lower=0)
