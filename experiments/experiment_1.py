"""The paper's experiment 1: the target x(1 − y) − 0.35, without bounds."""

from common import options, paper_target
from common.paper_figures import errors, solution

chosen = options(__doc__)
errors(chosen.out / "experiment_1_errors", chosen, paper_target, powers=(-1, -2))
solution(chosen.out / "experiment_1_solution", chosen, paper_target)
