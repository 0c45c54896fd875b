"""One adaptive run: its settings, its steps and its files."""

import dataclasses
import math
import time
from collections.abc import Iterator

import dolfinx_equilibrated as deq
from dolfinx_equilibrated import io
from dolfinx_equilibrated.cli.folder import ResultsFolder
from dolfinx_equilibrated.cli.journal import Journal
from dolfinx_equilibrated.cli.terminal import Terminal
from dolfinx_equilibrated.estimation import UnboundedError
from dolfinx_equilibrated.estimation.approximation import approximation_in
from dolfinx_equilibrated.problemfiles.settings import METHODS, completed, overridden
from dolfinx_equilibrated.reports import lines, tables, verdict
from dolfinx_equilibrated.reports.drawings import draw_all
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
        self._resumed = earlier is not None
        self._is_unbounded = False
        self._history = _still_valid(earlier, job) if earlier else []
        self._state = State(
            job.identity, method, options, self._history, (), dict(job.descriptions)
        )

    def execute(self, pictures: bool) -> bool:
        """Adapt, write all results, and return whether the goal is met."""
        job, folder, terminal = self._job, self._folder, self._terminal
        model, goal = (
            describe(job, deq.__version__),
            verdict.goal(self._settings, job.quantities, job.units),
        )
        terminal.say(*lines.opening(model, self._settings, goal))
        if self._resumed:
            terminal.say(f"Resuming at step {len(self._history)}.")
        terminal.say("")
        step = self._adapt()

        terminal.show_progress("Writing results", 1.0)
        parts = job.parts_of(step.problem)
        summary = summarise(job, step, parts, self._history[-1], self._settings)
        summary |= {"model": model, "goal": goal, "warnings": self._journal.warnings}
        summary |= {
            "verdict": verdict.headline(summary),
            "assumptions": verdict.assumptions(model),
            "advice": list(verdict.advice(summary, step.excess)),
        }
        folder.remove_answer(keep_pictures=not pictures and folder.shows_the_same(summary))
        io.write_solution(
            folder.path / "solution.vtu", step.problem, step.solution, step.estimate, step.bounds
        )
        write_summary(folder.path, summary, self._comm)
        terminal.say("", *lines.closing(summary), "")
        if pictures:
            terminal.show_progress("Drawing pictures", 1.0)
            try:
                draw_all(folder.path, step, parts, summary, self._history)
            except ImportError as error:
                terminal.say(f"Skipped pictures. {error}")
        write_report(folder.path, summary, self._history, self._comm)
        terminal.say(f"Results are in {folder.path}. Start with report.html.")
        return summary["converged"]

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
                rows = [tables.step_row(row, names) for row in history]
                head, first_excess = tables.step_head(names, bool(true_error)), step.excess
                terminal.say(*(lines.step_line(cells, len(names)) for cells in (head, *rows)))
            if step.reason and step.bounds is None and not self._is_unbounded:
                step = self._with_bounds(step)
            extra = {"error": true_error(step.solution)} if true_error else {}
            row = io.history_row(step, **extra, seconds=time.perf_counter() - start)
            history.append(row | {"step": len(history)})
            self._record(step)
            terminal.say(lines.step_line(tables.step_row(history[-1], names), len(names)))
            terminal.show_progress(f"Step {len(history)}", _progress(first_excess, step.excess))
            self._journal.step += not step.reason
        return step

    def _steps(self) -> Iterator[deq.Step]:
        """Adapt, and if the error turns out to have no bound, go on without one."""
        problem, limits = self._problem, {name: self._settings[name] for name in _LOOP_SETTINGS}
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

    def _record(self, step: deq.Step) -> None:
        state = self._state._replace(warnings=self._journal.on_steps)
        write_checkpoint(self._folder.checkpoint, step.problem, state)
        for name in ("history.csv", "history.json"):
            io.write_history(self._folder.path / name, self._history, self._comm, overwrite=True)


def _still_valid(earlier: State, job: Job) -> list[Record]:
    """Return a checkpoint's history, without the intervals of quantities that have changed."""
    same = {name for name, _ in (earlier.quantities or {}).items() & job.descriptions.items()}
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
