"""The L-shaped domain with nonconforming elements: figures 3 and 4 of Cai, He and Zhang.

As in the paper, the mesh is refined until the true error is 0.75%.
Run: python demos/lshape.py, or at order three: python demos/lshape.py --degree 3 --rtol 1e-5
"""

from common import options, record, save, say, solve_estimate_mark_refine

import dolfinx_equilibrated as deq

parser = options(__doc__, rtol=0.0075)
parser.add_argument("--degree", type=int, default=1, help="an odd order (1)")
args = parser.parse_args()
lshape = deq.benchmarks.lshape()

history = []
for step in solve_estimate_mark_refine(lshape.problem, deq.Nonconforming(args.degree)):
    error = lshape.error(step.solution)
    history.append(record(step, error=error))
    if error <= args.rtol * lshape.energy_norm:
        break

say(f"Relative error: {error / lshape.energy_norm:.3g}")
say(f"Estimate / error: {step.estimate.eta / error:.2f}")
save(args.output, "L-shape", step, history, slope=-args.degree / 2)
