"""A model's boundary value problem, from a user's guess and options to a checked result."""

import dataclasses
import reprlib
import time
from collections.abc import Collection, Iterator, Mapping
from contextlib import suppress

import numpy as np

from frpm.arguments import as_floats, fractions
from frpm.correction.bvp import boundary_value_problem, read_unknowns
from frpm.correction.correctors import CORRECTORS, corrector_named
from frpm.correction.iteration import CorrectorRun, CorrectorSettings, iterate, read_settings
from frpm.correction.least_step import LeastStep
from frpm.correction.limits import violated_limit
from frpm.correction.multiple_shooting import max_segments
from frpm.correction.phases import PhaseLayout, with_continuity
from frpm.correction.residual import Residual
from frpm.correction.result import CorrectionData, PendingSolution, grid_of_steps
from frpm.correction.root_check import CheckedRoot, check_root, refined
from frpm.correction.shooting_solver import ShootingSolver
from frpm.correction.state_sizes import state_sizes
from frpm.correction.surrogate import Box, surrogate_residual
from frpm.errors import ProblemError
from frpm.integration.ode import IntegrationFailure
from frpm.model.constraints import slot_expressions
from frpm.model.declarations import Free
from frpm.model.ends_model import EndsLayout
from frpm.model.model import Model
from frpm.model.units import counted
from frpm.simulation.stops import sampled
from frpm.solution.assessment import Assessment, Finding, assess
from frpm.solution.data import SolutionData, named_copies
from frpm.solution.trajectory import Trajectory, phase_trajectory
from frpm.solution.trajectory_checks import missing_roots, table_overruns
from frpm.strategy.guesses import as_guess
from frpm.strategy.options import Fractions

# The longest step of each short retry, as a fraction of each variable's scale. They serve guesses
# near an orbit such as the 9:2 NRHO, from which a longer step leads to a libration point.
STEP_LIMITS = 0.03, 0.01
MISLEADING_SCALE = 1e-4  # a state that falls below this fraction of its scale can stall a run

EQUILIBRIUM = Finding(
    "equilibrium",
    "The trajectory does not move: this root is an equilibrium, or takes no time. For another, "
    "change the guess or bound an unknown away from it.",
)


class BVPSolver:
    """A traced model, set up for shooting. It serves any number of solves."""

    def __init__(
        self,
        model: Model,
        segments: Fractions | None,
        varied: str = "",
        started: float | None = None,
    ) -> None:
        """Check that there are unknowns, and conditions on them.

        Args:
            segments: The user's option; None is single shooting.
            varied: The parameter of a continuation. It is an unknown that needs no condition, and
                a constant to the user.
            started: The `time.perf_counter()` from which the first result's time counts.
        """
        self._clock = time.perf_counter() if started is None else started
        self.model, self.varied = model, varied
        self.unknowns = unknowns = read_unknowns(model)
        self._layout = PhaseLayout(model)
        if unknowns.is_continued.all():
            raise ProblemError(
                "nothing is unknown; make an initial value, a parameter or a time Free"
            )
        # The unknowns that the user guesses, and that a result reports.
        own = np.flatnonzero(~unknowns.is_continued).tolist()
        self._reported = [k for k in own if unknowns.names[k] != varied]
        self._condition_count = len(unknowns.conditions) - int(unknowns.is_continued.sum())
        if not self._condition_count:
            names = ", ".join(unknowns.names[k] for k in self._reported)
            raise ProblemError(
                f"there are unknowns ({names or varied}) but no conditions. Add a final value, or "
                "a BoundaryConstraint with equals="
            )
        bvp = boundary_value_problem(model, unknowns)
        breaks = fractions(1 if segments is None else segments, "segments", 1, max_segments(bvp))
        self.shooting = ShootingSolver(bvp, breaks)
        if self._condition_count < len(self._reported):
            index = unknowns.names.index(varied) if varied else None
            self.shooting.least_step = LeastStep(model, bvp, unknowns, index)

    def settings(
        self, method: str | None, tol: float | None, max_iterations: int | None, safeguards: bool
    ) -> CorrectorSettings:
        """Check the user's options, and add the bounds on x. The nodes have none."""
        shooting = self.shooting
        if method in (None, "auto") and not shooting.has_exact_tensors:
            method = "newton"  # a differenced F_2 costs too many propagations
        # The most local variables that any block of the tensors has.
        variables = shooting.unknown_count + (shooting.segment_count > 1) * shooting.state_count
        corrector = corrector_named(method, variables)
        unbounded = np.full(shooting.variable_count - shooting.unknown_count, np.inf)
        bounds = np.r_[self.unknowns.lower, -unbounded], np.r_[self.unknowns.upper, unbounded]
        settings = read_settings(corrector, tol, max_iterations, safeguards, bounds)
        return dataclasses.replace(settings, names=tuple(self.unknowns.names))

    def solve(self, guess: object, settings: CorrectorSettings, box: Box | None) -> CorrectionData:
        """Correct a user's guess. With a `box`, the tensors come from a surrogate."""
        shooting, surrogate = self.shooting, None
        if box is not None:
            if shooting.segment_count > 1:
                raise ProblemError("box is an option of single shooting; leave out box or segments")
            if len(self.model.phases) > 1 or shooting.least_step:
                raise ProblemError(
                    "box is for one phase with no more unknowns than conditions; leave it out"
                )
            shape = (shooting.unknown_count,)
            surrogate = surrogate_residual(shooting.values, box, shape, settings)
        return self.result(self.root_from(self.first_iterate(guess), settings, surrogate), settings)

    def root_from(
        self, guess: np.ndarray, settings: CorrectorSettings, surrogate: Residual | None = None
    ) -> CheckedRoot:
        """Correct x, and check the root.

        A run that fails, or ends at an equilibrium, is tried again with other lengths of step. If
        it still fails and a state is far smaller than its scale, it is refined from the guess.
        """
        shooting = self.shooting
        first = check_root(
            shooting, shooting.solve(guess, settings, surrogate), settings, surrogate
        )
        if _is_motion(first) or surrogate or not settings.safeguards:
            return first
        if (root := self._retried(guess, settings, first.run)) is not None:
            return root
        if not first.run.converged and first.propagation is not None:
            least, sizes = state_sizes(first.propagation).least, shooting.integrator.control.sizes
            with suppress(IntegrationFailure):
                if ((least > 0) & (least < MISLEADING_SCALE * sizes)).any():
                    shooting.rescale(guess)
                    start = iterate(
                        shooting, guess, dataclasses.replace(settings, max_iterations=0)
                    )
                    root = refined(shooting, start, settings)
                    if root.run.converged and not root.findings:
                        return root
        return first

    def _retried(
        self, guess: np.ndarray, settings: CorrectorSettings, first: CorrectorRun
    ) -> CheckedRoot | None:
        """The first root, other than an equilibrium, that one of `_retries` finds."""
        for run, used, how in self._retries(guess, settings):
            if not run.converged:
                continue
            root = check_root(self.shooting, run, used)
            if _is_motion(root) and not root.findings:
                outcome = "reached an equilibrium" if first.converged else "did not converge"
                message = f"The first run {outcome}, so it was repeated {how}."
                return dataclasses.replace(root, findings=(Finding("retried", message),))
        return None

    def _retries(
        self, guess: np.ndarray, settings: CorrectorSettings
    ) -> Iterator[tuple[CorrectorRun, CorrectorSettings, str]]:
        """Runs from the guess with no trust region: each with its settings, and those in words.

        Full steps come first, since they can leave a valley that holds no root. Short ones follow,
        since a long step can also leave the nearby root behind, most often for an equilibrium.
        """
        shooting, full = self.shooting, dataclasses.replace(settings, trust_region=False)
        shooting.rescale(guess)
        scales = shooting.variable_scales
        run = shooting.solve(guess, full)
        yield run, full, "with full steps"

        longest = np.abs(np.diff(run.iterates, axis=0) / scales).max(initial=0.0)
        # Where the series diverges, the short steps of the higher orders lead nowhere.
        corrector = settings.corrector if settings.corrector.order <= 2 else CORRECTORS["halley"]
        for limit in (limit for limit in STEP_LIMITS if limit < longest):
            short = dataclasses.replace(full, corrector=corrector, max_step=limit * scales)
            steps = f"steps of at most {limit:.0%} of each unknown's scale"
            yield shooting.solve(guess, short), short, f"by method {corrector.name!r} with {steps}"

    def first_iterate(self, guess: object) -> np.ndarray:
        """x, from a solution, a list of the unknowns, or else the guesses that the model holds.

        The model holds the declared guesses, and those of a dict by name.
        """
        unknowns, layout = self.unknowns, self._layout
        if isinstance(guess, SolutionData):
            inputs, nodes = self._guess_from_solution(guess)
        else:
            inputs, nodes = self._guess_from_model(guess if isinstance(guess, Mapping) else {})
        values = np.clip(unknowns.selection @ inputs, unknowns.lower, unknowns.upper)
        if not (guess is None or isinstance(guess, Mapping | SolutionData)):
            values[self._reported] = self._read_listed_unknowns(guess)
        if self.varied:  # it starts from the constant's value, whatever the guess
            declared = self.model.problem.parameters[self.varied]
            assert isinstance(declared, Free)
            values[unknowns.names.index(self.varied)] = float(np.asarray(declared.guess))
        if unknowns.is_continued.any() and not isinstance(guess, SolutionData):
            # A later phase starts where the one before leads, or as its segments do from a guess.
            kept = ~np.isnan(nodes[0]) & (len(nodes) > 1)
            inputs = with_continuity(self.model, unknowns.offset + unknowns.matrix @ values, kept)
            values = np.where(unknowns.is_continued, inputs[unknowns.indices], values)
        integrals = np.full((len(nodes), layout.size - layout.state_count), np.nan)
        return self.shooting.first_iterate(values, np.hstack([nodes, integrals]))

    def _read_listed_unknowns(self, guess: object) -> np.ndarray:
        unknowns = self.unknowns
        try:
            values = np.atleast_1d(as_floats(guess, "guess"))
        except ProblemError:
            raise ProblemError(
                f"guess is {reprlib.repr(guess)}; it must be a solution, a correction, a file's "
                "path, a dict by name or a list of the unknowns"
            ) from None
        if values.shape != (len(self._reported),):
            names = ", ".join(unknowns.names[k] for k in self._reported)
            raise ProblemError(
                f"guess has {counted(values.size, 'value')} for the unknowns {names}; "
                "give one for each"
            )
        for k, value in zip(self._reported, values):
            if not (np.isfinite(value) and unknowns.lower[k] <= value <= unknowns.upper[k]):
                raise ProblemError(
                    f"the guess of {unknowns.names[k]} is {value:g}; it must be finite, from "
                    f"{unknowns.lower[k]:g} to {unknowns.upper[k]:g}"
                )
        return values

    def _guess_from_model(self, overridden: Mapping[str, object]) -> tuple[np.ndarray, np.ndarray]:
        """The inputs, and the nodes, (M, states), with NaN for a state that has no guess.

        `overridden` is the user's dict of guesses. That wins over an initial `Free(guess=)`.
        """
        model, starts, nodes = self.model, [], []
        for phase in model.numeric.phases:
            own = overridden.get(phase.name)
            names = {*overridden, *(own if isinstance(own, Mapping) else ())}
            declared = {name for name, s in phase.declared.states.items() if s.guess is not None}
            is_overridden, is_declared = (
                np.array([variable.name in given for variable, _ in phase.components])
                for given in (names, declared)
            )
            at_breaks = phase.guess(self.shooting.breaks)
            initial = phase.joined(lambda variable: variable.ends[0].guess)
            starts.append(np.where(is_overridden | np.isnan(initial), at_breaks[0], initial))
            nodes.append(np.where(is_overridden | is_declared, at_breaks[1:], np.nan))
        inputs = np.concatenate([*starts, model.parameters.guess, model.timeline.guess])
        return inputs, np.hstack(nodes)

    def _guess_from_solution(self, solution: SolutionData) -> tuple[np.ndarray, np.ndarray]:
        """The inputs, and the nodes, (M, states), of a solution with this model's states."""
        if len(self.model.phases) > 1:
            guess = as_guess(self.model.numeric, solution.trajectory)
            at_breaks = np.hstack([curve(self.shooting.breaks) for curve in guess.curves])
            return np.r_[at_breaks[0], guess.parameters, guess.instants], at_breaks[1:]
        layout, parameters = self.model.phases[0].states, self.model.parameters
        span = solution.initial_time, solution.final_time
        by_name = solution.at(np.interp(self.shooting.breaks, (0, 1), span)).state
        for name, shape in layout.shapes.items():
            if name not in by_name or by_name[name].shape[1:] != shape:
                raise ProblemError(
                    f"the guess has no state {name!r}{f' of size {shape[0]}' if shape else ''}; "
                    "give a solution with this problem's states, or a dict by name"
                )
        at_breaks = np.column_stack([by_name[name] for name in layout.shapes])
        free = parameters.guess.copy()
        for name, part in parameters.free.slices.items():
            if np.shape(solution.parameter.get(name, 0.0)) == parameters.free.shapes[name]:
                free[part] = solution.parameter.get(name, free[part])
        return np.r_[at_breaks[0], free, span], at_breaks[1:]

    def result(self, root: CheckedRoot, settings: CorrectorSettings) -> CorrectionData:
        """Assess a run's last iterate. Its time counts from the last result."""
        run, propagation = root.run, root.propagation
        started, self._clock = self._clock, time.perf_counter()
        model, layout = self.model, self._layout
        initial, static = np.split(
            self.shooting.bvp.inputs(run.x)[layout.inputs], [layout.state_count]
        )
        free, instants = np.split(static, [model.parameters.free.size])
        parameters, first, last = model.parameters.by_name(free), model.phases[0], model.phases[-1]

        if propagation is None:
            final, pending, assessment = np.full(last.width, np.nan), None, _assessment(root)
        else:
            arrived, integrals = np.split(propagation.final, [layout.state_count])
            final, grid = (
                self._final_state(initial, arrived, static),
                grid_of_steps(propagation.steps),
            )

            def states_at(tau: np.ndarray) -> np.ndarray:
                return propagation.at(tau)[:, : layout.state_count]

            def errors_at(tau: np.ndarray) -> np.ndarray:
                return root.errors_at(tau)[:, : layout.state_count]

            states = states_at(grid.fractions)
            phases = tuple(
                phase_trajectory(
                    model, k, grid, model.timeline.span(k, instants), states[:, part], free
                )
                for k, part in enumerate(layout.states)
            )
            pending = PendingSolution(model, Trajectory(phases, parameters), run.norms)
            violation = ""
            if run.converged:
                violation = violated_limit(model, grid, states_at, static, integrals, errors_at)
            remarks = [*table_overruns(model, pending.trajectory), *sampled(model)]
            remarks += missing_roots(model, pending.trajectory)
            if run.converged and not violation and self.shooting.least_step:
                remarks.append(_one_of_many(len(self._reported), self._condition_count))
            assessment = _assessment(root, violation, remarks)
        return CorrectionData(
            status="infeasible" if run.converged and not assessment.converged else run.status,
            assessment=assessment,
            method=settings.corrector.name,
            iterations=run.iterations,
            residual=run.norms[-1],
            solve_seconds=self._clock - started,
            names=tuple(self.unknowns.names[k] for k in self._reported),
            unknowns=run.x[self._reported],
            unknown_units=tuple(self.unknowns.units[k] for k in self._reported),
            initial_time=float(instants[0]),
            final_time=float(instants[-1]),
            parameter=named_copies(parameters, "parameter"),
            initial_state=named_copies(first.states.split(initial[: first.width]), "state"),
            final_state=named_copies(last.states.split(final), "state"),
            _solution=pending,
        )

    def _final_state(
        self, initial: np.ndarray, arrived: np.ndarray, static: np.ndarray
    ) -> np.ndarray:
        """That of the last phase, after any jumps that follow it."""
        ends, parts = self.model.ends, self._layout.states
        free, instants = np.split(static, [self.model.parameters.free.size])
        by_phase = [np.vstack([initial[part], arrived[part]]) for part in parts]
        point, final = EndsLayout.pack(by_phase, instants, free)[None], arrived[parts[-1]]
        for jump in ends.jumps.get(None, []):
            final = final + ends.traced.evaluator(slot_expressions(jump.indices))(point)[0]
        return final


def _one_of_many(unknowns: int, conditions: int) -> Finding:
    message = (
        f"With {counted(conditions, 'condition')} on {unknowns} unknowns, this is one solution of "
        "many: the one to which the least steps lead from the guess."
    )
    return Finding("advice", message)


def _is_motion(root: CheckedRoot) -> bool:
    return root.run.converged and not root.is_stationary


def _assessment(
    root: CheckedRoot, violation: str = "", remarks: Collection[Finding] = ()
) -> Assessment:
    """The verdict on a run. A root that violates a limit does not count as converged."""
    run = root.run
    if not run.converged:
        return assess("correction", False, "", [Finding("not_converged", run.message), *remarks])
    if violation:
        finding = Finding("limit_exceeded", f"The root violates a limit: {violation}.")
        return assess("correction", False, "Not converged.", [finding, *remarks])
    findings = [*root.findings, *[EQUILIBRIUM] * root.is_stationary, *remarks]
    return assess("correction", True, run.message, findings)
