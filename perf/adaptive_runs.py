"""The time to a certified energy error, beside that of another checkout.

DEQ_BASELINE may name the folder of that checkout, such as a worktree of the last release. Without
it the comparison is with this checkout's short steps, at θ = 0.25.
"""

import os
import statistics
import sys
import time

from timing import in_new_process, name, table

import dolfinx_equilibrated as deq

BASELINE = os.environ.get("DEQ_BASELINE")
RUNS = [
    ("kellogg", deq.Nonconforming(1), 0.1),
    ("kellogg", deq.Lagrange(2), 0.01),
    ("lshape", deq.Lagrange(2), 1e-5),
    ("lshape", deq.Nonconforming(1), 3e-3),
    ("fichera", deq.Lagrange(2), 0.01),
]


def timed_run(problem, method, repeats=3, **options):
    """The least CPU time of a whole run, that of its last step, and that step."""
    list(deq.adapt(problem, method, max_steps=2, **options))
    times = []
    for _ in range(repeats):
        ends = [time.process_time()]
        for step in deq.adapt(problem, method, **options):
            ends.append(time.process_time())
            last = step
        times.append((ends[-1] - ends[0], ends[-1] - ends[-2]))
    assert last.converged
    return *min(times), last


def measure(index, theta=None):
    benchmark, method, rtol = RUNS[int(index)]
    options = {} if theta is None else {"theta": float(theta)}
    problem = getattr(deq.benchmarks, benchmark)().problem
    seconds, of_last, last = timed_run(problem, method, repeats=2, rtol=rtol, **options)
    return seconds, of_last, last.index + 1, last.num_dofs


def to_tolerance():
    ratios = []

    def rows():
        for index, (benchmark, method, rtol) in enumerate(RUNS):
            seconds, of_last, solves, dofs = measure(index)
            env = os.environ | {"PYTHONPATH": BASELINE} if BASELINE else None
            before, _, their_solves, their_dofs = in_new_process(__file__, index, 0.25, env=env)
            ratios.append([seconds / of_last, before / seconds, dofs / their_dofs])
            run = f"{benchmark}, {name(method)}, {rtol:g}"
            yield [
                run,
                solves,
                f"{dofs:,}",
                seconds,
                ratios[-1][0],
                int(their_solves),
                *ratios[-1][1:],
            ]
        means = [statistics.geometric_mean(column) for column in zip(*ratios, strict=True)]
        yield ["geometric mean", "", "", "", means[0], "", *means[1:]]

    columns = ["run", "solves", "unknowns", "seconds", "over the last step"]
    columns += ["baseline's solves", "speed-up", "unknowns over baseline's"]
    table("To a certified tolerance", columns, rows())


if __name__ == "__main__":
    print(*measure(*sys.argv[1:]))
