"""What a run does for its parameters, once it has the answer for their own values."""

from collections.abc import Iterator

import dolfinx_equilibrated as deq
from dolfinx_equilibrated.cli.journal import Journal
from dolfinx_equilibrated.cli.terminal import Terminal
from dolfinx_equilibrated.estimation.approximation import approximation_in
from dolfinx_equilibrated.methods import Method
from dolfinx_equilibrated.quantities.compound import Workbench
from dolfinx_equilibrated.reports import lines, study_tables
from dolfinx_equilibrated.results.files import Record
from dolfinx_equilibrated.results.history import interval_record
from dolfinx_equilibrated.results.jobs import Job
from dolfinx_equilibrated.studies.sensitivities import sensitivities
from dolfinx_equilibrated.studies.sweeps import combinations, swept
from dolfinx_equilibrated.studies.uncertainty import ranges_of


class Study:
    """A job's sweep, sensitivities and ranges. Making one refuses bad values. All is collective."""

    def __init__(
        self, job: Job, method: Method, limits: Record, terminal: Terminal, journal: Journal
    ) -> None:
        self._job = job
        self._method = method
        self._limits = limits
        self._terminal = terminal
        self._journal = journal
        self._points = combinations(job.parameters.sweep)
        self._sweeps = dict(job.on_meshes)
        if job.at and job.parameters.sweep and not job.on_meshes:
            self._sweeps = {"": job.at}
        for at in self._sweeps.values():
            for point in filter(None, self._points):
                at(point)

    def add_to(self, summary: Record, step: deq.Step) -> None:
        """Show the results, and put them into the summary."""
        job = self._job
        if job.at and job.parameters.values and job.quantities and summary["reason"] != "infinite":
            self._journal.place = "the study of the parameters"
            self._add_sensitivities(summary, step)
            if job.parameters.ranges:
                self._add_ranges(summary, step)
        if self._sweeps:
            self._journal.place = "the sweep"
            summary["sweep"] = rows = list(self._sweep(step))
            self._show(study_tables.sweep(summary))
            if missed := [row for row in rows if not row["converged"]]:
                summary["verdict"] += (
                    f" {len(missed)} of the sweep's rows did NOT reach the tolerance."
                )
                summary["reason"] = (
                    missed[0]["reason"] if summary["converged"] else summary["reason"]
                )
                summary["converged"] = False
            summary["certified"] &= all(row["certified"] for row in rows)

    def _add_sensitivities(self, summary: Record, step: deq.Step) -> None:
        at = self._job.at
        assert at is not None
        self._terminal.show_progress("Sensitivities", 0.0)
        bench = Workbench(approximation_in(step.problem, step.solution, self._method))
        point = self._job.parameters.values
        found = sensitivities(lambda values: at(values).on_mesh_of(step.problem), point, bench)
        for name, slopes in found.items():
            summary["quantities"][name]["sensitivity"] = slopes
        self._show(study_tables.sensitivities(summary))

    def _add_ranges(self, summary: Record, step: deq.Step) -> None:
        job = self._job
        assert job.at is not None
        entries = summary["quantities"]
        slopes = {name: entry["sensitivity"] for name, entry in entries.items()}
        box = job.parameters.ranges
        found = ranges_of(
            job.at, job.parameters.values, box, slopes, step, self._method, self._limits
        )
        for done, (name, (interval, attained)) in enumerate(found):
            self._terminal.show_progress("Ranges", done / len(entries))
            record = interval_record(interval) | {"attained": attained and list(attained)}
            entries[name]["range"] = record
        self._show(study_tables.ranges(summary))

    def _sweep(self, last: deq.Step) -> Iterator[Record]:
        count = len(self._points) * len(self._sweeps)
        self._terminal.say(f"Sweeping {count} combinations.")
        for number, (mesh, at) in enumerate(self._sweeps.items()):
            start = None if mesh else last.problem
            steps = swept(at, self._points, self._method, start, self._limits)
            for done, point in enumerate(self._points, number * len(self._points)):
                self._terminal.show_progress(f"Sweep {done + 1} of {count}", done / count)
                step = next(steps)
                intervals = (step.intervals or {}).items()
                yield {
                    "parameters": ({"mesh": mesh} if mesh else {}) | point,
                    "quantities": {name: interval_record(each) for name, each in intervals},
                    "converged": step.converged,
                    "certified": step.certified,
                    "reason": step.reason,
                    "num_dofs": step.num_dofs,
                }

    def _show(self, section: study_tables.Section) -> None:
        self._terminal.say(f"{section.title}. {section.explanation}")
        self._terminal.say(*lines.aligned(section.table), "")
