"""One adaptive run: its settings, its steps and its files."""

import time
from typing import Any

import dolfinx_equilibrated as deq
from dolfinx_equilibrated import io
from dolfinx_equilibrated.cli import report
from dolfinx_equilibrated.cli.folder import ResultsFolder
from dolfinx_equilibrated.cli.jobs import Job
from dolfinx_equilibrated.cli.summary import boundary_tags, write_summary
from dolfinx_equilibrated.cli.terminal import Terminal
from dolfinx_equilibrated.problemfiles.settings import METHODS, SETTINGS, overridden
from dolfinx_equilibrated.results.checkpoint import State, read_checkpoint, write_checkpoint

_LOOP_SETTINGS = ("rtol", "atol", "theta", "max_dofs", "max_steps")


class Run:
    """A job that starts afresh or from a checkpoint. Making one changes no file."""

    def __init__(
        self, job: Job, folder: ResultsFolder, options: dict[str, Any], resume: bool
    ) -> None:
        self._job, self._folder, self._comm = job, folder, job.problem.mesh.comm
        self._problem, earlier = job.problem, None
        if resume and folder.has_checkpoint():
            self._problem, earlier = read_checkpoint(folder.checkpoint, job.problem, job.identity)
            options = overridden(earlier.options, options)
        defaults = {name: setting.default for name, setting in SETTINGS.items()}
        self._settings = overridden(overridden(defaults, job.settings), options)
        self._method = getattr(deq, METHODS[self._settings["method"]])(self._settings["degree"])
        method = {name: self._settings[name] for name in ("method", "degree")}
        if earlier and earlier.method != method:
            raise ValueError(
                f"The run in {folder.path} uses {report.method(earlier.method)}, and cannot "
                f"continue with {report.method(method)}. Use --overwrite or another --output."
            )
        self._resumed = earlier is not None
        # A checkpoint holds no solution, so its step is taken again.
        self._state = State(job.identity, method, options, earlier.history[:-1] if earlier else [])

    def execute(self, terminal: Terminal, pictures: bool) -> bool:
        """Adapt, write all results, and return whether the tolerance was certified."""
        job, folder, history = self._job, self._folder, self._state.history
        boundaries = {
            tag: job.boundaries[tag] for tag in boundary_tags(job.problem, job.boundaries)
        }
        terminal.say(*report.opening(job, boundaries, self._settings))
        if self._resumed:
            terminal.say(f"Resuming at step {len(history)}.")
        terminal.say("")
        step = self._adapt(terminal)

        terminal.show_progress("Writing results", 1.0)
        folder.remove_answer()
        io.write_solution(
            folder.path / "solution.vtu", step.problem, step.solution, step.estimate, step.bounds
        )
        summary = write_summary(folder.path, step, history[-1], boundaries, self._settings)
        terminal.say("", *report.closing(summary), "")
        if pictures:
            terminal.show_progress("Drawing pictures", 1.0)
            try:
                self._draw(step)
            except ImportError as error:
                terminal.say(f"Skipped pictures. {error}")
        terminal.say(f"Results are in {folder.path}")
        return step.converged

    def _adapt(self, terminal: Terminal) -> deq.Step:
        """Take and record the steps, and return the last."""
        history, true_error = self._state.history, self._job.true_error
        limits = {name: self._settings[name] for name in _LOOP_SETTINGS}
        if limits["max_steps"] is not None:
            limits["max_steps"] = max(limits["max_steps"] - len(history), 1)
        steps = deq.adapt(self._problem, self._method, **limits)
        terminal.say(report.table_header(with_error=true_error is not None))
        terminal.say(*map(report.table_row, history))
        terminal.show_progress(f"Step {len(history)}", 0.0)
        start = time.perf_counter() - (history[-1]["seconds"] if history else 0.0)
        for step in steps:
            extra = {"error": true_error(step.solution)} if true_error else {}
            row = io.history_row(step, **extra, seconds=time.perf_counter() - start)
            history.append(row | {"step": len(history)})
            self._record(step)
            terminal.say(report.table_row(history[-1]))
            terminal.show_progress(f"Step {len(history)}", report.progress(history, limits))
        return step

    def _record(self, step: deq.Step) -> None:
        if step.index == 0 and not self._resumed:
            # Not sooner, so that input which fails in the first solve destroys nothing.
            self._folder.remove_run()
        write_checkpoint(self._folder.checkpoint, step.problem, self._state)
        for name in ("history.csv", "history.json"):
            path = self._folder.path / name
            io.write_history(path, self._state.history, self._comm, overwrite=True)

    def _draw(self, step: deq.Step) -> None:
        path, mesh, job = self._folder.path, step.problem.mesh, self._job
        io.plot_convergence(
            path / "convergence.png",
            self._state.history,
            self._comm,
            title=f"{job.name}: {report.method(self._settings)}",
            slope=-self._settings["degree"] / mesh.topology.dim,
        )
        title = f"Mesh of {self._state.history[-1]['num_cells']:,} cells"
        cell_tags = step.problem.cell_tags
        io.plot_mesh(path / "mesh.png", mesh, cell_tags, names=job.materials, title=title)
        io.plot_function(path / "solution.png", step.solution, title="Solution")
        indicators = step.estimate.indicators
        io.plot_function(path / "indicators.png", indicators, log=True, title="Error indicators")
