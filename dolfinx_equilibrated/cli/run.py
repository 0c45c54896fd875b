"""One adaptive run: its settings, its steps and its files."""

import dataclasses
import math
import time
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path

import dolfinx_equilibrated as deq
from dolfinx_equilibrated import io
from dolfinx_equilibrated.cli.folder import ResultsFolder
from dolfinx_equilibrated.cli.journal import Journal
from dolfinx_equilibrated.cli.study import Study
from dolfinx_equilibrated.cli.terminal import Terminal
from dolfinx_equilibrated.estimation import UnboundedError
from dolfinx_equilibrated.estimation.approximation import approximation_in
from dolfinx_equilibrated.problemfiles.settings import METHODS, completed, overridden
from dolfinx_equilibrated.quantities.compound import Derived, in_order
from dolfinx_equilibrated.reports import lines, tables, verdict
from dolfinx_equilibrated.reports.drawings import drawings
from dolfinx_equilibrated.reports.page import write_report
from dolfinx_equilibrated.results.checkpoint import State, read_checkpoint, write_checkpoint
from dolfinx_equilibrated.results.files import Record
from dolfinx_equilibrated.results.jobs import Job
from dolfinx_equilibrated.results.model import describe
from dolfinx_equilibrated.results.summary import summarise, write_summary

_LOOP_SETTINGS = ("rtol", "atol", "theta", "max_dofs", "max_steps")
# Where no bound exists, a tolerance may never be met. These limits then are the defaults.
_UNBOUNDED_LIMITS: Record = {"max_dofs": 50_000, "max_steps": 12}
# The estimate at a jump does not fall, so a smaller share would refine nothing but that place.
_UNBOUNDED_THETA = 0.99


class Run:
    """A job that starts afresh or from a checkpoint. Making one changes no file."""

    def __init__(
        self,
        job: Job,
        folder: ResultsFolder,
        options: Record,
        resume: bool,
        terminal: Terminal,
        journal: Journal,
    ) -> None:
        self._job, self._folder, self._comm = job, folder, job.problem.mesh.comm
        self._terminal, self._journal = terminal, journal
        self._problem, earlier = job.problem, None
        if resume and folder.has_checkpoint():
            self._problem, earlier = read_checkpoint(folder.checkpoint, job.problem, job.identity)
            options = overridden(earlier.options, options)
            journal.recall(earlier.warnings)
        chosen = overridden(job.settings, options)
        self._settings = completed(
            (earlier.method if earlier else {}) | chosen, bool(job.quantities)
        )
        self._method = getattr(deq, METHODS[self._settings["method"]])(self._settings["degree"])
        method = {name: self._settings[name] for name in ("method", "degree")}
        if earlier and earlier.method != method:
            raise ValueError(
                f"The run in {folder.path} uses {verdict.method(earlier.method)}, and cannot "
                f"continue with {verdict.method(method)}. Use --overwrite or another --output."
            )
        self._limits = {name: self._settings[name] for name in _LOOP_SETTINGS}
        self._resumed = earlier is not None
        self._is_unbounded = False
        self._history = _still_valid(earlier, job) if earlier else []
        self._state = State(
            job.identity, method, options, self._history, (), dict(job.descriptions)
        )

    def execute(self, pictures: bool) -> bool:
        """Adapt, write all results, and return whether the goal is met."""
        job, folder, terminal = self._job, self._folder, self._terminal
        opening = self._open()
        study = Study(job, self._method, self._limits, terminal, self._journal)
        step = self._adapt()

        terminal.show_progress("Bounding the flows", 1.0)
        parts = job.parts_of(step.problem)
        summary = summarise(job, step, parts, self._history[-1], self._settings)
        self._close(summary, opening, step.excess)
        study.add_to(summary, step)
        summary["warnings"] = self._journal.warnings

        terminal.show_progress("Writing results", 0.0)
        folder.remove_answer(keep_pictures=not pictures and folder.shows_the_same(summary))
        io.write_solution(
            folder.path / "solution.vtu", step.problem, step.solution, step.estimate, step.bounds
        )
        write_summary(folder.path, summary, self._comm)
        if pictures:
            first = job.parts_of(job.problem)
            self._draw(drawings(first, step, parts, summary, self._history))
        return self._report(summary)

    def _open(self) -> Record:
        """Say what was understood, and return that part of the summary."""
        job = self._job
        model = describe(job, deq.__version__)
        goal = verdict.goal(self._settings, job.quantities, job.units)
        self._terminal.say(*lines.opening(model, self._settings, goal))
        if self._resumed:
            self._terminal.say(f"Resuming at step {len(self._history)}.")
        self._terminal.say("")
        return {"model": model, "goal": goal}

    def _close(self, summary: Record, opening: Record, excess: float | None) -> None:
        """Complete the summary with its sentences, and show it."""
        summary |= opening | {"warnings": self._journal.warnings}
        summary |= {
            "verdict": verdict.headline(summary),
            "assumptions": verdict.assumptions(summary["model"]),
            "advice": list(verdict.advice(summary, excess)),
        }
        self._terminal.say("", *lines.closing(summary), "")

    def _report(self, summary: Record) -> bool:
        write_report(self._folder.path, summary, self._history, self._comm)
        self._terminal.say(f"Results are in {self._folder.path}. Start with report.html.")
        return summary["converged"]

    def _draw(self, wanted: Mapping[str, Callable[[Path], None]]) -> None:
        self._terminal.say(f"The numbers are written. Drawing {len(wanted)} pictures.")
        try:
            for done, (name, draw) in enumerate(wanted.items()):
                self._terminal.show_progress(f"Drawing {name}", done / len(wanted))
                draw(self._folder.path / name)
        except ImportError as error:
            self._terminal.say(f"Skipped pictures. {error}")

    def _adapt(self) -> deq.Step:
        """Take and record the steps, and return the last."""
        history, true_error, terminal = self._history, self._job.true_error, self._terminal
        names = tables.leading_names(self._job.quantities, self._job.matrices)
        start = time.perf_counter() - (history[-1]["seconds"] if history else 0.0)
        terminal.show_progress(f"Step {len(history)}", 0.0)
        self._journal.step = len(history)
        for count, step in enumerate(self._steps()):
            if count == 0:
                if not self._resumed:
                    # Not sooner, so that input which fails in the first solve destroys nothing.
                    self._folder.remove_run()
                first_excess = step.excess
                self._show_head(names)
            if (
                step.reason
                and step.bounds is None
                and not (self._is_unbounded or step.problem.sources)
            ):
                step = self._with_bounds(step)
            extra = {"error": true_error(step.solution)} if true_error else {}
            row = io.history_row(step, **extra, seconds=time.perf_counter() - start)
            history.append(row | {"step": len(history)})
            self._show_step(step.problem, names, first_excess, step.excess)
            self._journal.step += not step.reason
        return step

    def _show_head(self, names: list[str]) -> None:
        """Show the head of the table of steps, and the steps before a checkpoint."""
        head = tables.step_head(names, bool(self._job.true_error))
        rows = [tables.step_row(row, names) for row in self._history]
        self._terminal.say(*(lines.step_line(cells, len(names)) for cells in (head, *rows)))

    def _show_step(
        self, problem: deq.Problem, names: list[str], first: float | None, excess: float | None
    ) -> None:
        """Record the history's last row with its mesh, and show it."""
        self._record(problem)
        self._terminal.say(lines.step_line(tables.step_row(self._history[-1], names), len(names)))
        self._terminal.show_progress(f"Step {len(self._history)}", _progress(first, excess))

    def _steps(self) -> Iterator[deq.Step]:
        """Adapt, and if the error turns out to have no bound, go on without one."""
        problem, limits = self._problem, dict(self._limits)
        try:
            for step in self._loop(problem, limits):
                problem = step.problem
                if step.index == 0 and self._job.quantities:
                    # Quantities are estimated rather than refused, so nothing has said this yet.
                    error = approximation_in(problem, step.solution, self._method).unbounded
                    if error:
                        raise error
                yield step
        except UnboundedError as cause:
            self._give_up_bounds(cause)
            ends = dict(_UNBOUNDED_LIMITS)
            ends["max_steps"] += len(self._history)
            if not self._job.quantities:
                ends["theta"] = _UNBOUNDED_THETA
            limits |= {name: limits[name] or value for name, value in ends.items()}
            yield from self._loop(problem, limits | {"certify": False})

    def _loop(self, problem: deq.Problem, options: Record) -> Iterator[deq.Step]:
        if options["max_steps"] is not None:
            options = options | {"max_steps": max(options["max_steps"] - len(self._history), 1)}
        quantities = dict(self._job.quantities) or None
        return deq.adapt(problem, self._method, quantities=quantities, **options)

    def _with_bounds(self, step: deq.Step) -> deq.Step:
        try:
            bounds = deq.error_bounds(step.problem, step.solution, self._method)
        except UnboundedError as error:
            self._give_up_bounds(error)
            return step
        return dataclasses.replace(step, bounds=bounds)

    def _give_up_bounds(self, error: UnboundedError) -> None:
        self._is_unbounded = True
        self._journal.warn(verdict.on_unbounded(error, self._job.boundaries))

    def _record(self, problem: deq.Problem) -> None:
        state = self._state._replace(warnings=self._journal.on_steps)
        write_checkpoint(self._folder.checkpoint, problem, state)
        for name in ("history.csv", "history.json"):
            io.write_history(self._folder.path / name, self._history, self._comm, overwrite=True)


def _still_valid(earlier: State, job: Job) -> list[Record]:
    """Return a checkpoint's history, without the intervals of quantities that have changed."""
    same = {name for name, _ in (earlier.quantities or {}).items() & job.descriptions.items()}
    for name in in_order(job.quantities):
        if isinstance(quantity := job.quantities[name], Derived) and set(quantity.operands) - same:
            same.discard(name)
    # A checkpoint holds no solution, so its step is taken again.
    history = earlier.history[:-1]
    for row in history:
        intervals = row.pop("quantities", {})
        if kept := {name: intervals[name] for name in intervals if name in same}:
            row["quantities"] = kept
    return history


def _progress(first: float | None, latest: float | None) -> float:
    """Return how far the error's ratio to the tolerance has come toward 1, by its logarithm."""
    if not first or not latest or not latest < first < math.inf:
        return 0.0
    return 1.0 if latest <= 1 else math.log(first / latest) / math.log(first)
