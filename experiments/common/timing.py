"""What the parts of the benchmark share. Each contestant runs in a process of its own."""

import gc
import json
import resource
import subprocess
import sys
import time
from pathlib import Path

from . import report


def launcher(ranks):
    return ["mpiexec", "-n", str(ranks)] if ranks > 1 else []


def in_new_process(module, arguments, ranks=1):
    """The rows that this module of `common` prints as JSON."""
    print(*arguments[:2], f"on {ranks} rank(s)", file=sys.stderr, flush=True)
    command = [*launcher(ranks), sys.executable, "-m", f"common.{module}", json.dumps(arguments)]
    finished = subprocess.run(command, cwd=Path(__file__).parents[1], stdout=subprocess.PIPE, check=True)
    return json.loads(finished.stdout)


def best_of(repeats, run, mesh, case):
    """The run's figures, with its least time and the process's peak memory. It may name time as `unpaid`."""
    seconds = []
    for _ in range(repeats):
        gc.collect()
        started = time.perf_counter()
        figures = run(mesh, *case)
        seconds.append(time.perf_counter() - started - figures.pop("unpaid", 0))
    peak = mesh.comm.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss) / 2**20
    return {"case": case, "seconds": min(seconds), "peak_gib": peak} | figures


def report_all(path, runs, measures):
    columns = dict.fromkeys(key for run in runs for key in run)
    report(path.with_name(f"{path.name}_runs"), [{key: run.get(key) for key in columns} for run in runs])
    report(path, [{"measure": name, "least": min(v), "most": max(v)} for name, v in measures.items()])
