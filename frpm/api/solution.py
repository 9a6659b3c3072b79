"""What the calls return, `Solution` and `Correction`, with all that a user can do with them.

Their data lie in `solution/data.py` and `correction/result.py`. Each method imports what it needs
when it is called, so that a plain solve does not wait for Matplotlib, HDF5 or the correctors.
"""

import os
from collections.abc import Mapping, Sequence
from copy import deepcopy
from datetime import datetime
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from frpm.correction.result import CorrectionData, restored
from frpm.errors import ProblemError, unknown_name
from frpm.forks import cached_property
from frpm.model.parameters import split_component
from frpm.model.problem import Problem
from frpm.solution.data import Sample, SolutionData, Times, model_of
from frpm.solution.sensitivity import Sensitivity

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from frpm.api.feedback import Feedback
    from frpm.guidance.weights import Weight


class Solution(SolutionData):
    """A trajectory with its costates and multipliers, and how far it can be trusted.

    `frpm.solve`, `frpm.simulate` and `frpm.load` return one. Values are in the model's units.
    Arrays run along `time`, which joins the phases, and are NaN in a phase that lacks the
    quantity. They are copies, so changing one does not change the solution.

    Attributes:
        converged: Whether the solver met its tolerance at the nodes.
        verified: Whether it converged, the dynamics and limits hold between the nodes too, and it
            passed the tests of optimality. `verify()` adds an independent propagation.
        mesh_error: The estimated relative error between the nodes.
        status: "optimal" or "acceptable" if it converged. Otherwise "infeasible", "unbounded",
            "stalled", "iteration_limit", "time_limit", "stopped", "simulated" or "interpolated".
        message: The outcome in words, with any reason for doubt.
        findings: Each doubt or remark as a `Finding`. The message is made from them.
        objective: Its value with the user's sign, also when it is maximized.
        objective_error: An estimate of its absolute error, in its own unit. NaN if there is none.
        time: The times of the points: the nodes, and the noncollocated end of each phase.
        initial_time, final_time: The start of the first phase, and the end of the last.
        state, control, output, costate: Arrays by name, of shape (len(time),), or
            (len(time), size) for a vector. Costates have the signs of a minimization.
        hamiltonian: H = L + costate · f, along `time`.
        constraint: By name, a path constraint's values along `time`, or another's one value.
        multiplier: By name: "x" for the bounds of x along the path, "x.initial", "x.final",
            "x.link", "initial_time", "final_time", "duration", or a constraint's or a free
            parameter's name. Each is the fall in the minimized objective for each unit by which
            its limit is raised.
        parameter: The free parameters and the constants, by name.
        residual: By measurement, the model less the data at its times.
        standard_error: Of a fit's free parameters, and of its free initial states as "x.initial".
        final_state: The last phase's final states by name, after any jump that follows it.
        phase: A `PhaseSolution` for each phase, by name.
        unit: The declared units, by name.
        name: The problem's name.
        solver, deriv: The NLP solver and the kind of derivatives that were used.
        settings: The options of the solve, by name.
        nodes: The number of nodes of the final mesh, in all phases.
        iterations, solve_seconds: Totals over all meshes.
        history: A `Step` for each run of a solver.
        distance: After `polish`, the `Distance` of the direct solution from this one; else None.
        correction: The `Correction` whose trajectory this is, or None.

    Example:
        >>> import frpm
        >>> solution = frpm.solve(frpm.problems.get("brachistochrone"))
        >>> solution.verified, round(solution.final_time, 4), list(solution.state)
        (True, 0.8243, ['x', 'y', 'v'])
    """

    @property
    def correction(self) -> "Correction | None":
        """The `Correction` whose trajectory this is, or None."""
        return None if self.record.correction is None else Correction.of(restored(self))

    def polish(self, problem: Problem | None = None, *, segments: int | None = None) -> "Solution":
        """Solve Pontryagin's conditions by shooting, starting from this solution's costates.

        Where polishing does not apply or fails, a `ProblemError` says why.

        Args:
            problem: The problem that was solved. Only a loaded solution needs it.
            segments: The number of segments for multiple shooting. By default 1, 8 and 64 are
                tried in turn.

        Returns:
            The nearby extremal. Its `distance` tells how far this solution was from it.

        Example:
            >>> import frpm
            >>> coarse = frpm.solve(frpm.problems.get("scalar-analytic"), nodes=12)
            >>> round(coarse.polish().objective, 8)
            -0.0089638
        """
        from frpm.correction.polish import polish

        return Solution.of(polish(self, model_of(self, problem, "polish(problem)"), segments))

    def sensitivity(self, name: str, problem: Problem | None = None) -> Sensitivity:
        """Differentiate the optimum with respect to a constant, without solving again.

        Where a control switches, the derivatives of the times and the trajectory can be far less
        accurate than the objective's: see the limits in docs/sensitivities.md.

        Args:
            name: The constant's name. For an array, every component is differentiated.
            problem: The problem that was solved. Only a loaded solution needs it, and only if
                this sensitivity was not computed before it was saved.

        Returns:
            The derivatives of the objective, the times and the whole trajectory.

        Example:
            >>> import frpm
            >>> solution = frpm.solve(frpm.problems.get("brachistochrone"))
            >>> round(solution.sensitivity("g").final_time, 4)
            -0.042
        """
        if not isinstance(name, str):
            raise ProblemError(
                f"sensitivity takes one parameter's name, not {name!r}; call it once for each"
            )
        if component := split_component(name, self.parameter):
            raise ProblemError(
                f"{name!r} is a component. sensitivity({component[0]!r}) has the derivatives by "
                "all of them, along the last axes of each field"
            )
        if name not in self.parameter:
            raise ProblemError(unknown_name(name, "parameter", self.parameter))
        # Those of a given problem are not kept, as it may differ from the one that was solved.
        known = self.sensitivities if problem is None else {}
        if name not in known:
            from frpm.collocation.sensitivity import sensitivities

            remedy = f"sensitivity({name!r}, problem), or ask for it before saving"
            known |= sensitivities(self, model_of(self, problem, remedy).problem, name)
        return deepcopy(known[name])

    def linearize(
        self, t: ArrayLike, *, phase: str | None = None, problem: Problem | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The Jacobians of the rates along the trajectory, A = ∂f/∂x and B = ∂f/∂u.

        Args:
            t: A time within the span, or an array of them, whose shape then comes first.
            phase: The name of the phase to read, as for `at`.
            problem: The problem that was solved. Only a loaded solution needs it.

        Returns:
            A and B in the model's units, with the states and controls flattened in declared order.

        Example:
            >>> import frpm
            >>> A, B = frpm.solve(frpm.problems.get("bryson-denham")).linearize(0.5)
            >>> A.tolist(), B.tolist()
            ([[0.0, 1.0], [0.0, 0.0]], [[0.0], [1.0]])
        """
        from frpm.api.feedback import linearize

        return linearize(self, model_of(self, problem, "linearize(t, problem=problem)"), t, phase)

    def feedback(
        self,
        Q: "Weight | None" = None,
        R: "Weight | None" = None,
        Qf: "Weight | None" = None,
        *,
        problem: Problem | None = None,
    ) -> "Feedback":
        """The feedback law u = u*(t) − K(t)·(x − x*(t)) about this trajectory.

        With weights, K minimizes ∫ (δxᵀQ δx + δuᵀR δu) dt + δxᵀQf δx at the end. With none, it is
        the neighbouring-optimal gain: to first order, the law flies the optimum from a nearby
        state.

        Args:
            Q: The weight of the states on the way: a matrix, or a dict of diagonal entries by name.
                What is left out is zero.
            R: That of the controls, in the same forms. Each control needs a positive one.
            Qf: That of the final states.
            problem: The problem that was solved. Only a loaded solution needs it.

        Returns:
            The law. A `SolveWarning` says so if its gains grow without limit toward a fixed end.

        Raises:
            ProblemError: If a weight is faulty, or there are no neighbouring-optimal gains, as on
                a singular arc or before a conjugate point.

        Example:
            >>> import frpm
            >>> decay = frpm.Problem(
            ...     states={"x": frpm.State(initial=1)},
            ...     controls={"u": frpm.Control()},
            ...     final_time=1,
            ...     dynamics=lambda t, x, u, p: {"x": u.u},
            ...     running_cost=lambda t, x, u, p: x.x**2 + u.u**2,
            ... )
            >>> frpm.solve(decay).feedback().gain(0).round(5)  # tanh(1)
            array([[0.76159]])
        """
        from frpm.api.feedback import feedback

        return feedback(self, model_of(self, problem, "feedback(problem=problem)"), Q, R, Qf)

    def plot(
        self,
        *names: str | Sequence[str],
        x: str = "t",
        phase: str | None = None,
        path: str | os.PathLike[str] | None = None,
        show: bool | None = None,
    ) -> "Figure":
        """Plot quantities with Matplotlib, one in each panel. Radians are shown as degrees.

        Args:
            *names: What to plot, such as "h", "r[0]", "v.costate", "hamiltonian", a measurement's
                name or "name.residual". By default, the states, controls, outputs and path
                constraints, with any data and residuals.
            x: The quantity on the horizontal axis.
            phase: The name of a phase to plot alone. By default, all are plotted.
            path: A file to save the plot to. Its ending sets the format.
            show: Whether to open a window, where there is a screen. By default one opens unless
                there is a `path`.

        Returns:
            The figure.

        Example:
            >>> import frpm
            >>> solution = frpm.solve(frpm.problems.get("brachistochrone"))
            >>> solution.plot("y", x="x", path="slide.png").axes[0].get_ylabel()
            'y (m)'
        """
        from frpm.plots.curves import flat_names
        from frpm.plots.solution import plot_solution

        return plot_solution(self, flat_names(names), x, phase, path, show)

    def plot_path(
        self,
        *names: str | Sequence[str],
        body: float | None = None,
        path: str | os.PathLike[str] | None = None,
        show: bool | None = None,
    ) -> "Figure":
        """Plot the path in two or three dimensions, to equal scales, with a colour for each phase.

        Args:
            *names: The two or three coordinates, in one unit: a vector as "r", scalars as "x", "y",
                or components as "r[0]", "r[2]". By default, the state that is plainly a position.
            body: The radius of a body to draw at the origin, in the coordinates' unit.
            path, show: As for `plot`.

        Returns:
            The figure.

        Example:
            >>> import frpm
            >>> solution = frpm.solve(frpm.problems.get("brachistochrone"))
            >>> solution.plot_path("x", "y", path="slide.png").axes[0].get_aspect()
            1.0
        """
        from frpm.plots.curves import flat_names
        from frpm.plots.path import plot_path

        return plot_path(self, flat_names(names), body, path, show)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one HDF5 file, which `frpm.load` reads. It appears whole or not at all.

        What `verify` and `sensitivity` have computed is saved too. The model's code is not.

        Args:
            path: The file. It is HDF5 whatever its ending: `export` writes CSV and MAT.

        Example:
            >>> import frpm
            >>> frpm.solve(frpm.problems.get("brachistochrone")).save("slide.h5")
            >>> round(frpm.load("slide.h5").final_time, 4)
            0.8243
        """
        from frpm.files.storage import write

        write(path, self)

    def export(
        self,
        path: str | os.PathLike[str],
        *,
        samples: int | None = None,
        step: float | None = None,
        degrees: bool = False,
        position: str | Sequence[str] | None = None,
        velocity: str | Sequence[str] | None = None,
        epoch: str | datetime | None = None,
        center: str | None = None,
        frame: str | None = None,
        phase: str | Sequence[str] | None = None,
    ) -> None:
        """Write the trajectory for other programs. The file appears whole or not at all.

        It is a table, or a CCSDS Orbit Ephemeris Message (OEM) with a segment for each phase. Only
        an OEM takes the arguments from `position` on, and it needs all of them but `phase`.

        Args:
            path: A file that ends in .csv, .mat or .oem.
            samples: The number of rows, at even times. By default a table has a row at each point
                of `time`, and an OEM as many as accurate interpolation needs. An OEM always has
                both ends of each phase.
            step: The time between rows, in place of `samples`. The end gets a row too.
            degrees: Whether to convert radians to degrees. Costates are not converted.
            position, velocity: The name of a vector state or output, or a list of scalars' names.
                They are converted from their declared units to km and km/s. With two components,
                z is 0.
            epoch: The date at t = 0, as a datetime or ISO 8601 text. It is UTC, unless it has a
                time zone, which is converted, or the text ends in TAI, TT, TDB or GPS.
            center, frame: The names of the origin and the axes that the model uses, such as
                "EARTH" and "EME2000". Nothing is transformed.
            phase: The phase, or a list of the phases, to write. By default, all. Branches that
                overlap in time need it.

        Example:
            >>> import frpm
            >>> from pathlib import Path
            >>> frpm.solve(frpm.problems.get("brachistochrone")).export("slide.csv", step=0.25)
            >>> [line.split(",")[0] for line in Path("slide.csv").read_text().splitlines()]
            ['time (s)', '0.0', '0.25', '0.5', '0.75', '0.8243...']
        """
        from frpm.files.export import export_solution
        from frpm.files.oem import OemOptions
        from frpm.files.tabulation import Sampling

        options = OemOptions(position, velocity, epoch, center, frame, phase)
        export_solution(self, path, Sampling(samples, step, degrees), options)

    def report(self, path: str | os.PathLike[str]) -> None:
        """Write one self-contained HTML page, with the verdict first.

        It calls `verify` first, unless the solution was loaded.

        Args:
            path: A file that ends in .html or .htm.

        Example:
            >>> import frpm
            >>> from pathlib import Path
            >>> frpm.solve(frpm.problems.get("brachistochrone")).report("slide.html")
            >>> b"Converged and verified" in Path("slide.html").read_bytes()
            True
        """
        from frpm.report.page import write_report

        write_report(self, path)

    def _repr_html_(self) -> str:
        from frpm.report.notebook import notebook_html

        return notebook_html(self)


class Correction(CorrectionData):
    """What `frpm.correct` returns: the last iterate of a boundary value problem.

    What it shares with a `Solution` has the same name and meaning. If the iterate cannot be
    propagated, `residual` and `final_state` are NaN, and there is no trajectory.

    Attributes:
        converged: Whether the conditions hold to `tol`, and no limit is violated.
        verified: Whether it converged, the integration's error could not move it far, and the
            integrator has missed no pulse.
        status: "optimal" if it converged; else "infeasible", "iteration_limit" or "stalled".
        message: The outcome in words, with the reason for a failure and any doubts.
        findings: Each doubt or remark as a `Finding`. The message is made from them.
        method: The name of the corrector that was used.
        iterations: The number of steps taken.
        residual: The norm of the scaled conditions and of the defects between segments.
        solve_seconds: The time taken.
        unknowns: The unknowns' values, as one array.
        names: The name of each entry of `unknowns`.
        initial_time, final_time: The span.
        initial_state, final_state: By name, the states at the start of the first phase, and at the
            end of the last, after any final jump. `trajectory.phase` has each phase.
        parameter: By name, every parameter, whether free or constant.
        trajectory: The propagation of the iterate, as a `Solution` with the status "simulated".
        time: The times of its points.
        state, output: By name, arrays along `time`.

    Example:
        >>> import frpm
        >>> crossing = frpm.correct(frpm.problems.get("zermelo"))
        >>> crossing.converged, crossing.names
        (True, ('lx.initial', 'ly.initial', 'final_time'))
        >>> crossing.unknowns.round(4).tolist()
        [0.5003, -1.8646, 5.4579]
    """

    @cached_property
    def trajectory(self) -> Solution:
        """The propagation of the iterate, as a solution with the status "simulated"."""
        found = self.propagation()
        return found if isinstance(found, Solution) else Solution.of(found)

    @property
    def time(self) -> np.ndarray:
        """The times of the trajectory's points."""
        return self.trajectory.time

    @property
    def state(self) -> Mapping[str, np.ndarray]:
        """By name, arrays along `time`."""
        return self.trajectory.state

    @property
    def output(self) -> Mapping[str, np.ndarray]:
        """By name, arrays along `time`."""
        return self.trajectory.output

    def at(self, t: Times) -> Sample:
        """The states and outputs at any times within the span. A periodic orbit wraps round.

        Args:
            t: A time, or an array of times. Inside a model it may be a variable, as for
                `Solution.at`.

        Returns:
            A `Sample`, whose `state` and `output` hold the values by name.
        """
        return self.trajectory.at(t)

    def plot(self, *names: str | Sequence[str], **options: Any) -> "Figure":
        """Plot the trajectory.

        Args:
            *names: The quantities to plot. The default is all of them.
            **options: `x`, `phase`, `path` and `show`, as for `Solution.plot`.

        Returns:
            The Matplotlib figure.
        """
        return self.trajectory.plot(*names, **options)

    def plot_path(self, *names: str | Sequence[str], **options: Any) -> "Figure":
        """Plot the path in two or three dimensions, to equal scales.

        Args:
            *names: The coordinates, as for `Solution.plot_path`.
            **options: `body`, `path` and `show`, as there.

        Returns:
            The Matplotlib figure.
        """
        return self.trajectory.plot_path(*names, **options)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one HDF5 file. `frpm.load` gives its trajectory, whose `correction` is this.

        Args:
            path: The file to write.
        """
        self.trajectory.save(path)

    def export(self, path: str | os.PathLike[str], **options: Any) -> None:
        """Write the trajectory as a table or an ephemeris.

        Args:
            path: A .csv, a .mat or an .oem file.
            **options: Those of `Solution.export`.
        """
        self.trajectory.export(path, **options)

    def report(self, path: str | os.PathLike[str]) -> None:
        """Write one self-contained HTML page, as `Solution.report` does.

        Args:
            path: The file to write.
        """
        self.trajectory.report(path)
