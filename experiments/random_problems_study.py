"""Solves seeded hard problems, and measures each true error with the dense reference solver of the tests.

It prints a line for each seed, and then the counts. The exit status is 1 if a wrong answer was marked
converged, or a private exception escaped.
"""

import argparse
import os
import signal
import sys
import traceback
from pathlib import Path

os.environ.setdefault("OMP_NUM_THREADS", "1")
sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

GROUPS = ("wrong but converged", "not converged", "no reference", "out of time", "crashed")


def seeds_of(text: str) -> list[int]:
    if ":" in text:
        return list(range(*map(int, text.split(":"))))
    return [int(seed) for seed in text.split(",")]


class OutOfTime(BaseException):
    """No handler in a solve may catch it."""


def raise_out_of_time(*_: object) -> None:
    raise OutOfTime


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=seeds_of, default="0:1000", help="A:B, without B, or a list: 3,17")
    parser.add_argument("--method", choices=["reduced", "mixed"], default="reduced")
    parser.add_argument("--limit", type=float, default=120, help="CPU seconds for one seed (default: 120)")
    chosen = parser.parse_args()
    del sys.argv[1:]  # PETSc would read them as its own options
    from hard_problems import hard_case, trial

    groups = {name: [] for name in GROUPS}
    signal.signal(signal.SIGPROF, raise_out_of_time)
    solves = {}  # for each optimiser, the count of each seed
    for seed in chosen.seeds:
        case = hard_case(seed)
        signal.setitimer(signal.ITIMER_PROF, chosen.limit)
        try:
            outcome = trial(case, chosen.method)
        except OutOfTime:
            print(f"{seed:4d} OUT OF TIME | {case.features}", flush=True)
            groups["out of time"].append(seed)
            continue
        except Exception:
            print(f"{seed:4d} CRASHED | {case.features}\n{traceback.format_exc()}", flush=True)
            groups["crashed"].append(seed)
            continue
        finally:
            signal.setitimer(signal.ITIMER_PROF, 0)
        print(outcome, flush=True)
        if outcome.wrong:
            groups["wrong but converged"].append(seed)
        if not outcome.converged:
            groups["not converged"].append(seed)
        if outcome.error is None:
            groups["no reference"].append(seed)
        if outcome.solution is not None:
            optimizer = outcome.case.options.get("optimizer", "preconditioned")
            name = "mixed" if chosen.method == "mixed" else optimizer
            solves.setdefault(name, {})[seed] = outcome.solution.pde_solves

    print(f"\n{len(chosen.seeds)} problems, {chosen.method} method")
    for name, seeds in groups.items():
        print(f"{name}: {len(seeds)}", seeds or "")
    for name, counts in solves.items():
        worst = max(counts, key=counts.get)
        median = sorted(counts.values())[len(counts) // 2]
        print(f"most solves, {name}: {counts[worst]} (seed {worst}); median {median}")
    return 1 if groups["wrong but converged"] or groups["crashed"] else 0


if __name__ == "__main__":
    raise SystemExit(main())
