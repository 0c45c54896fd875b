"""Per-cell indicators against an independent implementation's."""

import json
from pathlib import Path

import numpy as np
import pytest
from dolfinx.mesh import GhostMode
from support import COMM, build_mesh, cell_function, in_input_order, side_tags

import dolfinx_equilibrated as deq

CASES = json.loads((Path(__file__).parent / "data" / "reference_indicators.json").read_text())
ENTRIES = [
    pytest.param(case, result, id=f"{len(case['points'][0])}D-{result['method']}{result['degree']}")
    for case in CASES
    for result in case["results"]
]
LAYOUTS = ["ghosted"] + ["unghosted", "empty rank"] * (COMM.size > 1)


@pytest.mark.parallel
@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize(("case", "result"), ENTRIES)
def test_indicators_match(case, result, layout):
    owners = 1 + np.arange(len(case["cells"])) % (COMM.size - 1) if layout == "empty rank" else None
    mode = GhostMode.none if layout == "unghosted" else GhostMode.shared_facet
    mesh = build_mesh(case["points"], case["cells"], mode, owners)
    f, u_D, g = (eval(f"lambda x: {case[key]}") for key in ("f", "u_D", "g"))
    A = cell_function(mesh, case["A"])
    problem = deq.Problem(mesh, A=A, f=f, dirichlet=u_D, neumann={2: g}, facet_tags=side_tags(mesh))
    if result["method"] == "nc":
        method = deq.Nonconforming(result["degree"])
    else:
        method = deq.SIPG(result["degree"], result["penalty"])

    estimate = deq.estimate(problem, deq.solve(problem, method), method)

    for computed, key in [
        (estimate.flux_indicators, "eta_sigma"),
        (estimate.gradient_indicators, "eta_rho"),
    ]:
        expected = np.array(result[key])
        assert np.abs(in_input_order(computed) - expected).max() < 1e-7 * expected.max()
        assert getattr(estimate, key) == pytest.approx(np.linalg.norm(expected), rel=1e-7)
    both = np.hypot(result["eta_sigma"], result["eta_rho"])
    assert np.abs(in_input_order(estimate.indicators) - both).max() < 1e-7 * both.max()
    assert estimate.defect < 1e-8
