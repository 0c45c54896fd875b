"""Measure speed and memory, and print the tables of docs/performance.md and docs/solvers.md.

Run: make bench, or python perf/bench.py [SECTION ...]. It needs two idle cores.
"""

import timing
from adaptive import adaptive, long_run
from adaptive_race import race
from adaptive_runs import to_tolerance
from estimator import bounds, estimator, hardware, own_solutions, quantity, varying
from models import convection, studies, weather
from patches import patches
from scaling import ranks, sizes, start_up
from solvers import SECTIONS


def solvers():
    for section in SECTIONS:
        section()


if __name__ == "__main__":
    per_cell = [estimator, own_solutions, hardware, bounds, varying, quantity, patches]
    loops = [adaptive, long_run, to_tolerance, race, weather, studies, convection]
    timing.run([*per_cell, sizes, ranks, start_up, *loops, solvers], __doc__)
