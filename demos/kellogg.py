"""Kellogg's checkerboard with Crouzeix-Raviart elements: figures 1 and 2 of Cai, He and Zhang.

The solution is like r^0.1 where four materials meet. As in the paper, the mesh is refined until
the true error is 10%. Run: python demos/kellogg.py, or mpirun -n 2 python demos/kellogg.py
"""

from common import options, record, save, say, solve_estimate_mark_refine

import dolfinx_equilibrated as deq

args = options(__doc__, rtol=0.1).parse_args()
kellogg = deq.benchmarks.kellogg()

history = []
for step in solve_estimate_mark_refine(kellogg.problem, deq.Nonconforming(1)):
    error = kellogg.error(step.solution)
    history.append(record(step, error=error))
    if error <= args.rtol * kellogg.energy_norm:
        break

# The estimate is below the true error here. The bounds enclose it, without knowing the solution.
bounds = deq.error_bounds(step.problem, step.solution)
history[-1].update(lower=bounds.lower, upper=bounds.upper)
say(f"The true error is {error / kellogg.energy_norm:.2%} of the solution's energy norm.")
say(f"Estimate / error: {step.estimate.eta / error:.2f}")
say(f"Bounds / error: {bounds.lower / error:.2f} and {bounds.upper / error:.2f}")
save(args.output, "Kellogg", step, history, slope=-1 / 2)
