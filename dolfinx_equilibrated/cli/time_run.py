"""A run in time: its meshes and its files."""

import time

from dolfinx_equilibrated.adaptivity.quantity_target import tolerances_of
from dolfinx_equilibrated.cli.run import Run
from dolfinx_equilibrated.reports import lines, study_tables, tables
from dolfinx_equilibrated.reports.drawings import drawings_in_time
from dolfinx_equilibrated.results.files import Record
from dolfinx_equilibrated.results.series import write_fields_in_time, write_series
from dolfinx_equilibrated.results.summary import stage_row, summarise_series, write_summary
from dolfinx_equilibrated.transient.evolution import Instant, instants
from dolfinx_equilibrated.transient.loop import DEFAULT_MAX_DOFS, Stage, stages
from dolfinx_equilibrated.transient.separation import model_of


class TimeRun(Run):
    """A job that has a table `[time]`."""

    def execute(self, pictures: bool) -> bool:
        """Refine until the series meet their tolerances, and write all results."""
        job = self._job
        terminal = self._terminal
        path = self._folder.path
        opening = self._open()
        stage, found = self._refine()
        summary = summarise_series(job, stage, found, self._history[-1], self._settings)
        self._close(summary, opening, stage.excess)
        section = study_tables.series(summary)
        terminal.say(f"{section.title}. {section.explanation}", *lines.aligned(section.table), "")

        self._folder.remove_answer(keep_pictures=False)
        problem = stage.series.model.start
        write_series(path / "series.csv", summary["series"], self._comm)
        for done in write_fields_in_time(path, problem, self._method.degree + 1, found):
            terminal.show_progress("Writing fields", done)
        write_summary(path, summary, self._comm)
        if pictures:
            first, last = map(job.parts_of, (job.problem, problem))
            self._draw(drawings_in_time(first, last, found[-1].solution, summary))
        return self._report(summary)

    def _refine(self) -> tuple[Stage, list[Instant]]:
        job = self._job
        history = self._history
        limits: Record = self._limits
        assert job.timing is not None
        if limits["theta"] is not None:
            raise ValueError("theta is not supported with [time], which plans its steps. Drop it.")
        times, initial = job.timing
        model = model_of(
            self._problem, self._method, times, job.clock, initial, job.quantities, False
        )
        tolerances = tolerances_of(job.quantities, limits["rtol"], limits["atol"])
        max_steps = limits["max_steps"] and max(limits["max_steps"] - len(history), 1)
        names = tables.leading_names(job.quantities, {})
        start = time.perf_counter() - (history[-1]["seconds"] if history else 0.0)
        self._terminal.show_progress(f"Step {len(history)}", 0.0)
        self._journal.step = len(history)
        for stage in stages(model, tolerances, limits["max_dofs"] or DEFAULT_MAX_DOFS, max_steps):
            if stage.index == 0:
                if not self._resumed:
                    self._folder.remove_run()
                first_excess = stage.excess
                self._show_head(names)
            found = list(instants(stage, None if stage.reason else [len(times) - 1]))
            seconds = time.perf_counter() - start
            history.append(stage_row(stage, found[-1]) | {"step": len(history), "seconds": seconds})
            self._show_step(stage.series.model.start, names, first_excess, stage.excess)
            self._journal.step += not stage.reason
        return stage, found
