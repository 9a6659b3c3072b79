"""The data of a result as a user reads it: arrays by name, phases, and values at any times.

A result has three frozen parts: the `Trajectory`, the `DerivedOutputs` that follow from it by the
model, and the `Record` of how it was found. `SolutionData` holds them and hands out copies. Files,
plots and reports take a `SolutionData`; `api/solution.py` adds the methods that call them.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from frpm.arguments import ModelValue, as_floats
from frpm.autodiff.arrays import has_ad_number
from frpm.autodiff.calls import real_parts
from frpm.autodiff.overrides import objects
from frpm.autodiff.plain_calls import is_differentiated, is_in_a_model
from frpm.autodiff.rules import ADNumber
from frpm.autodiff.tracing.tracer import innermost_tape
from frpm.errors import Named, ProblemError
from frpm.forks import cached_property
from frpm.model.model import Model
from frpm.model.numeric_problem import numeric_problem
from frpm.model.problem import Problem, check_problem
from frpm.scaling.rules import choose_scaling
from frpm.scaling.scales import Scaling
from frpm.solution.assessment import Finding
from frpm.solution.derived_outputs import DerivedOutputs, PhaseOutputs
from frpm.solution.periodicity import Period, period_of
from frpm.solution.record import SIMULATED, Distance, Record, Settings, Step
from frpm.solution.sensitivity import Sensitivity
from frpm.solution.traced_trajectory import TracedTrajectory
from frpm.solution.trajectory import (
    Arrays,
    FloatOrArray,
    PhaseTrajectory,
    Trajectory,
    rounding_margin,
)
from frpm.solution.verification import Verification, verify
from frpm.solvers.nlp import CONVERGED

Times: TypeAlias = (
    ArrayLike | ADNumber | Sequence[float | ADNumber]
)  # numbers, or a model's variables


@dataclass(frozen=True)
class Sample:
    """The values of a solution at a time, or at an array of times. `Solution.at` returns it.

    Each value has the shape of `time`, followed by the size of a vector. A scalar at one time is
    a float.

    Attributes:
        time: The time or times that were asked for.
        state: The states, by name.
        control: The controls, by name.
        output: The declared outputs, by name.

    Example:
        >>> import frpm
        >>> sample = frpm.solve(frpm.problems.get("brachistochrone")).at([0.25, 0.5])
        >>> sample.state["v"].round(3)
        array([2.398, 4.479])
    """

    time: FloatOrArray
    state: Mapping[str, FloatOrArray]
    control: Mapping[str, FloatOrArray]
    output: Mapping[str, FloatOrArray]


class SolutionData:
    """The fields of a result. `frpm.Solution` documents them."""

    name: str
    status: str
    message: str
    converged: bool
    verified: bool
    mesh_error: float
    objective: float
    objective_error: float
    findings: tuple[Finding, ...]
    initial_time: float
    final_time: float
    final_state: Mapping[str, FloatOrArray]
    parameter: Mapping[str, FloatOrArray]
    unit: Mapping[str, str]
    solver: str
    deriv: str
    settings: Settings
    nodes: int
    iterations: int
    solve_seconds: float
    history: tuple[Step, ...]
    distance: Distance | None = None

    def __init__(
        self,
        trajectory: Trajectory,
        derived: DerivedOutputs,
        record: Record,
        model: Model | None = None,
        scaling: Scaling | None = None,
        verification: Verification | None = None,
    ) -> None:
        """Join the parts of a result. Users get one from `solve`, `simulate` or `load`."""
        self.take_trajectory(trajectory, model, scaling)
        self.take_record(derived, record)
        self.verification: Verification | None = verification

    def take_trajectory(
        self, trajectory: Trajectory, model: Model | None, scaling: Scaling | None
    ) -> None:
        """Set the fields that need no verdict. It is no part of the API."""
        # These are for the other packages of frpm. A file or a pickle has no model or scaling.
        self.trajectory, self.model, self.scaling = trajectory, model, scaling
        # What `verify` and `sensitivity` have computed so far, which is saved with the rest.
        self.verification = None
        self.sensitivities: dict[str, Sensitivity] = {}
        # What models have read with `at`, by the phase asked for. A pickle takes it along, so that
        # a worker process, which gets no model, reads the same outputs.
        self._traced: dict[str | None, TracedTrajectory] = {}
        self.initial_time = trajectory.phases[0].span[0]
        self.final_time = trajectory.phases[-1].span[1]
        self.parameter = named_copies(trajectory.parameter, "parameter")
        self.nodes = sum(phase.grid.node_count for phase in trajectory.phases)

    def take_record(self, derived: DerivedOutputs, record: Record) -> None:
        """Set the other fields. It is no part of the API."""
        if record.free is None:
            # Without a model, a free parameter is told by its multiplier.
            trajectory, model = self.trajectory, self.model
            free = trajectory.multiplier if model is None else model.parameters.free.shapes
            record = replace(record, free=tuple(n for n in trajectory.parameter if n in free))
        self.derived, self.record = derived, record
        self.name, self.status, self.message = record.name, record.status, record.message
        self.converged = record.status in CONVERGED
        self.verified, self.mesh_error = record.verified, record.mesh_error
        self.objective, self.objective_error = record.objective, record.objective_error
        self.findings = record.assessment.findings
        self.final_state = named_copies(derived.final_state, "state")
        self.unit = Named(record.unit, "quantity")
        self.solver, self.deriv = record.solver, record.deriv
        self.settings = Named(record.settings, "setting")
        self.iterations = sum(step.iterations for step in record.history)
        self.solve_seconds, self.history = record.solve_seconds, record.history

    @cached_property
    def phase(self) -> Mapping[str, "PhaseSolution"]:
        """The phases by name. The only phase of a problem without phases is "main"."""
        phases = enumerate(self.trajectory.phases)
        return Named({phase.name: PhaseSolution(self, k) for k, phase in phases}, "phase")

    @cached_property
    def time(self) -> np.ndarray:
        """The times of the points of every phase, in order. A junction's time appears twice."""
        return np.concatenate([phase.point_times() for phase in self.trajectory.phases])

    @cached_property
    def state(self) -> Mapping[str, np.ndarray]:
        """The states along `time`, by name."""
        return Named(self._joined(phase.state for phase in self.trajectory.phases), "state")

    @cached_property
    def control(self) -> Mapping[str, np.ndarray]:
        """The controls along `time`, by name."""
        return Named(self._joined(phase.control for phase in self.trajectory.phases), "control")

    @cached_property
    def output(self) -> Mapping[str, np.ndarray]:
        """The declared outputs along `time`, by name."""
        return Named(self._joined(phase.output for phase in self.derived.phases), "output")

    @cached_property
    def costate(self) -> Mapping[str, np.ndarray]:
        """The costates along `time`, by the state's name, with the signs of a minimization."""
        return Named(self._joined(phase.costate for phase in self.trajectory.phases), "costate")

    @cached_property
    def hamiltonian(self) -> np.ndarray:
        """H = L + costate · f along `time`. It is NaN if there are no costates."""
        return np.concatenate([phase.hamiltonian for phase in self.derived.phases])

    @cached_property
    def constraint(self) -> Mapping[str, FloatOrArray]:
        """By name, a path constraint's values along `time`, or another constraint's one value."""
        phases = self.derived.phases
        values = self._joined(phase.path_constraint for phase in phases)
        for single in (*(phase.constraint for phase in phases), self.derived.constraint):
            values.update(single)
        return named_copies(values, "constraint")

    @cached_property
    def multiplier(self) -> Mapping[str, FloatOrArray]:
        """The multipliers by name, positive on an active upper limit and negative on a lower one.

        That of a bound or a path constraint is a density along `time`, and any other is a single
        value. Where phases share a name, this has the first phase's value for an initial
        condition, and the last phase's otherwise.
        """
        phases = self.trajectory.phases
        values = self._joined(phase.density for phase in phases)
        for phase in phases:
            for name, value in phase.multiplier.items():
                if name not in values or not name.endswith((".initial", "initial_time")):
                    values[name] = value
        return named_copies({**values, **self.trajectory.multiplier}, "multiplier")

    @cached_property
    def residual(self) -> Mapping[str, np.ndarray]:
        """The model less the data by measurement, at its times and in their order."""
        measurements = self.derived.measurement.items()
        return Named({name: each.residual for name, each in measurements}, "measurement")

    @cached_property
    def standard_error(self) -> Mapping[str, FloatOrArray]:
        """Of a fit's free parameters by name, and of its free initial states as "x.initial"."""
        estimates = self.derived.estimates
        return named_copies(estimates.standard_error if estimates else {}, "estimate")

    def covariance(self, *names: str) -> np.ndarray:
        """The covariance of a fit's estimates, which takes each measurement's sigma as known.

        Args:
            *names: Those of `standard_error`. By default all of them, in its order.

        Returns:
            A matrix with a row and a column for each component of each, in that order.
        """
        if self.derived.estimates is None:
            raise ProblemError(
                "there is no covariance: that takes a converged solve with measurements, "
                "and a model that has no unlocated jump"
            )
        return self.derived.estimates.covariance_of(names)

    def _joined(self, by_phase: Iterable[Arrays]) -> dict[str, np.ndarray]:
        if len(parts := list(by_phase)) == 1:
            return {name: np.array(values, dtype=float) for name, values in parts[0].items()}
        edges = np.cumsum([0, *(len(phase.grid.fractions) for phase in self.trajectory.phases)])
        return join_along_time(parts, list(map(slice, edges, edges[1:])), edges[-1])

    def at(self, t: Times, phase: str | None = None) -> Sample:
        """Evaluate the solution's polynomials at any times.

        Inside a model `t` may be a variable, and the values are then traced with it. There a time
        outside the span follows the tangent at the end, and is reported if the answer rests on it.

        Args:
            t: A time, or an array of times. One outside the span raises a `ProblemError`, unless
                the solution ends in the state in which it starts: it then wraps round.
            phase: The name of the phase to read. By default, a time where phases meet or overlap
                belongs to the one declared last.

        Returns:
            The states, controls and outputs. A quantity is NaN in a phase that lacks it.

        Example:
            >>> import frpm
            >>> solution = frpm.solve(frpm.problems.get("brachistochrone"))
            >>> round(solution.at(0.5).state["v"], 3)
            4.479
            >>> round(solution.at(frpm.Dual(0.0, 1.0)).state["v"].dual, 2)  # the acceleration
            9.81
        """
        phases = list(self.phase.values()) if phase is None else [self.phase[phase]]
        if has_ad_number(t) or is_differentiated():
            return self._traced_at(t, phases, phase)
        asked = as_floats(t, "t")
        times = self._wrapped(asked.ravel(), phases)
        owner = self._owners(times, phases, phase)
        rows = [owner == number for number in range(len(phases))]
        samples = [candidate.sample(times[own]) for candidate, own in zip(phases, rows)]

        def gathered(kind: str) -> Named[FloatOrArray]:
            parts = [getattr(sample, kind) for sample in samples]
            joined = join_along_time(parts, rows, len(times))
            shaped = {name: v.reshape(asked.shape + v.shape[1:]) for name, v in joined.items()}
            return named_copies(shaped, kind)

        time = asked.copy() if asked.ndim else float(asked)
        return Sample(time, gathered("state"), gathered("control"), gathered("output"))

    def places_of(self, times: np.ndarray, phase: str | None) -> tuple[np.ndarray, np.ndarray]:
        """For `times` and `phase` as in `at`, each phase's number and tau. No part of the API."""
        phases = list(self.phase.values()) if phase is None else [self.phase[phase]]
        times = self._wrapped(times, phases)
        owner = self._owners(times, phases, phase)
        fractions = np.array([candidate.trajectory.tau_at(times) for candidate in phases])
        first = 0 if phase is None else list(self.phase).index(phase)
        return first + owner, fractions[owner, np.arange(len(times))]

    def _traced_at(self, t: ModelValue, phases: list["PhaseSolution"], phase: str | None) -> Sample:
        """`at` for a traced or dual time, or for a plain one whose values must match theirs."""
        times = objects(t) if has_ad_number(t) else as_floats(t, "t")
        if not (
            is_in_a_model() or innermost_tape(list(times.flat))
        ):  # nothing else would report it
            self._owners(self._wrapped(real_parts(list(times.flat)), phases), phases, phase)
        if phase not in self._traced:
            numbers = [k for k, name in enumerate(self.phase) if phase in (None, name)]
            parts = self.trajectory, self.derived, self.model
            self._traced[phase] = TracedTrajectory(*parts, numbers, self._period(phases), self.name)
        time, values = times.copy()[()], self._traced[phase].values
        return Sample(time, values("state", time), values("control", time), values("output", time))

    def _period(self, phases: list["PhaseSolution"]) -> Period | None:
        after_jump = self.derived.final_state if len(phases) == len(self.phase) else None
        return period_of([phase.trajectory for phase in phases], after_jump)

    def _wrapped(self, times: np.ndarray, phases: list["PhaseSolution"]) -> np.ndarray:
        """The times, with those outside the span brought into it if the phases are periodic."""
        ends = [time for phase in phases for time in phase.trajectory.span]
        inside = np.clip(times, min(ends), max(ends))
        is_outside = np.abs(times - inside) > rounding_margin(self.trajectory.instants)
        is_outside &= np.isfinite(times)
        if not is_outside.any() or (period := self._period(phases)) is None:
            return times
        wrapped = times.copy()
        wrapped[is_outside] = np.clip(period.wrapped(times[is_outside]), min(ends), max(ends))
        return wrapped

    def _owners(
        self, times: np.ndarray, phases: list["PhaseSolution"], phase: str | None
    ) -> np.ndarray:
        """For each time, the place in `phases` of the one that it belongs to."""
        owner = np.full(len(times), -1)
        # The second pass prefers a phase that has the time to one that has it only to rounding.
        for margin in (rounding_margin(self.trajectory.instants), 0):
            for number, candidate in enumerate(phases):
                owner[candidate.trajectory.contains(times, margin)] = number
        if (owner < 0).any():
            ends = [time for candidate in phases for time in candidate.trajectory.span]
            raise ProblemError(
                f"t = {times[owner < 0][0]:.10g} is outside the span of "
                f"{'the solution' if phase is None else f'phase {phase!r}'}, which is from "
                f"{min(ends):.10g} to {max(ends):.10g}"
            )
        return owner

    def verify(self, problem: Problem | None = None) -> Verification:
        """Propagate the controls through the problem's own functions with SciPy, and compare.

        Args:
            problem: The problem to propagate, at this solution's parameter values. By default it
                is the one that was solved, and the result is kept and saved with the solution. A
                file holds no code, so without `problem` a loaded solution returns the saved result.

        Returns:
            The verdict, each state's error, and the worst point of each limit.

        Example:
            >>> import frpm
            >>> check = frpm.solve(frpm.problems.get("brachistochrone")).verify()
            >>> check.passed, check.propagation_error["v"].max < 1e-5
            (True, True)
        """
        check_ends = self.status != SIMULATED  # a simulation does not aim at the end conditions
        if problem is not None:
            model = _matching_model(self.trajectory, problem)
            return verify(model, choose_scaling(model), self.trajectory, check_ends)
        if self.verification is None:
            model = model_of(self, None, "verify(problem), or verify before saving")
            scaling = self.scaling or choose_scaling(model)
            self.verification = verify(model, scaling, self.trajectory, check_ends)
        return self.verification

    @classmethod
    def of(cls, data: "SolutionData") -> Self:
        """A copy of `data` as this class. It is no part of the API."""
        parts = data.trajectory, data.derived, data.record, data.model, data.scaling
        copy = cls(*parts, data.verification)
        copy.distance, copy.sensitivities = data.distance, dict(data.sensitivities)
        copy._traced = dict(data._traced)
        return copy

    def __copy__(self) -> Self:
        return self.of(self)

    def __deepcopy__(self, memo: object) -> Self:
        return self.of(self)  # the parts are frozen, so a deep copy may share them

    def __reduce__(self) -> tuple[object, ...]:
        # A pickle leaves the compiled model behind, as a file does.
        parts = self.trajectory, self.derived, self.record, None, None, self.verification
        kept = ("distance", "sensitivities", "_traced")
        return type(self), parts, {name: getattr(self, name) for name in kept}

    def __repr__(self) -> str:
        if self.status == SIMULATED:
            return (
                f"<Solution: simulated from t = {self.initial_time:g} to {self.final_time:g}, "
                f"objective {self.objective:.10g}>"
            )
        checked = "verified" if self.verified else "not verified"
        return (
            f"<Solution: {self.status}, {checked}, objective {self.objective:.10g}, "
            f"{self.nodes} nodes, {self.iterations} iterations>"
        )


class PhaseSolution:
    """One phase of a solution, as `solution.phase[name]` gives it.

    Arrays run along `time`, and are in the model's units.

    Attributes:
        name: The phase's name.
        time: The times of its points: the nodes, and the one end that is not collocated.
        initial_time, final_time: Its start and its end.
        state, control, output, costate: Arrays by name, of shape (len(time),), or
            (len(time), size) for a vector.
        hamiltonian: H = L + costate · f.
        constraint: By name, a path constraint's values along `time`, or another's one value.
        multiplier: This phase's multipliers by name, as in `Solution.multiplier`.
        parameter: The free parameters and the constants, by name.
        breaks: The times at which the segments of its mesh start and end.
        degrees: The number of nodes in each segment.

    Example:
        >>> import frpm
        >>> solution = frpm.solve(frpm.problems.get("brachistochrone"), nodes=8, segments=2)
        >>> phase = solution.phase["main"]
        >>> phase.breaks.round(3), phase.degrees.tolist()
        (array([0.   , 0.412, 0.824]), [8, 8])
    """

    def __init__(self, owner: SolutionData, number: int) -> None:
        self._owner, self._number = owner, number
        phase, derived = owner.trajectory.phases[number], owner.derived.phases[number]
        # These two are for the other packages of frpm.
        self.trajectory: PhaseTrajectory = phase
        self.derived: PhaseOutputs = derived

        self.name: str = phase.name
        self.time: np.ndarray = phase.point_times()
        self.initial_time: float = phase.span[0]
        self.final_time: float = phase.span[1]
        self.state: Mapping[str, np.ndarray] = named_copies(phase.state, "state")
        self.control: Mapping[str, np.ndarray] = named_copies(phase.control, "control")
        self.output: Mapping[str, np.ndarray] = named_copies(derived.output, "output")
        self.costate: Mapping[str, np.ndarray] = named_copies(phase.costate, "costate")
        self.hamiltonian: np.ndarray = derived.hamiltonian.copy()
        constraints = {**derived.path_constraint, **derived.constraint}
        self.constraint = named_copies(constraints, "constraint")
        self.multiplier = named_copies({**phase.density, **phase.multiplier}, "multiplier")
        self.parameter = named_copies(owner.trajectory.parameter, "parameter")
        self.breaks: np.ndarray = phase.times(phase.grid.breaks)
        self.degrees: np.ndarray = phase.grid.degrees.copy()

    def at(self, t: Times) -> Sample:
        """Evaluate this phase's polynomials at any times.

        Args:
            t: A time within the phase, or an array of such times. Inside a model it may be a
                variable, as for `Solution.at`.

        Returns:
            The states, controls and outputs.
        """
        return self._owner.at(t, phase=self.name)

    def sample(self, times: np.ndarray) -> Sample:
        """`at` for a 1-D array of times, which are clipped and not checked. No part of the API."""
        phase, model = self.trajectory, self._owner.model
        tau = phase.tau_at(times)
        values = phase.at(tau)
        if model is None:
            outputs = {n: phase.interpolate_output(v, tau) for n, v in self.derived.output.items()}
        else:
            functions = model.phases[self._number]
            points = self._owner.trajectory.points(model, self._number, values, tau)
            outputs = functions.observer(functions.outputs)(points)
        by_name = phase.layout.split(values)
        state = {name: by_name[name] for name in phase.state}
        control = {name: by_name[name] for name in phase.control}
        return Sample(times, state, control, outputs)

    def __repr__(self) -> str:
        return f"<phase {self.name!r}: t = {self.initial_time:g} to {self.final_time:g}>"


def model_of(solution: SolutionData, problem: Problem | None, remedy: str) -> Model:
    """The model of `problem` at the solution's parameter values, or else the solution's own.

    If there is neither, the error tells the user to call `remedy`.
    """
    if problem is not None:
        return _matching_model(solution.trajectory, problem)
    if solution.model is None:
        raise ProblemError(
            f"this solution comes from a file or a pickle, which holds no model: call {remedy}"
        )
    return solution.model


def _matching_model(trajectory: Trajectory, problem: Problem) -> Model:
    """Trace `problem` at the trajectory's parameter values. Their variables must agree."""
    check_problem(problem)
    values = {n: v for n, v in trajectory.parameter.items() if n in problem.parameters}
    numeric = numeric_problem(problem, values)
    solved = [list(phase.layout.shapes.items()) for phase in trajectory.phases]
    declared = [list(phase.layout.shapes.items()) for phase in numeric.phases]
    if solved != declared or numeric.parameters.free.shapes.keys() - values.keys():
        raise ProblemError("this problem has other phases or variables than the solution")
    return Model.of(numeric, "dual")


def named_copies(arrays: Arrays, kind: str) -> Named[FloatOrArray]:
    """Copies by name, so that nothing a user does changes the solution. A scalar is a float."""
    return Named({n: np.array(v) if np.ndim(v) else float(v) for n, v in arrays.items()}, kind)


def join_along_time(
    parts: Sequence[Arrays], rows: Sequence[slice | np.ndarray], length: int
) -> dict[str, np.ndarray]:
    """Arrays of `length` rows by name, in which `parts[k]` fills `rows[k]`.

    They are NaN where a part lacks a name, or has fewer components of it than another part.
    """
    joined: dict[str, np.ndarray] = {}
    for name in dict.fromkeys(name for part in parts for name in part):
        found = [(part[name], own) for part, own in zip(parts, rows) if name in part]
        shape = max(values.shape[1:] for values, _ in found)
        table = np.full((length, math.prod(shape)), np.nan)
        for values, own in found:
            width = math.prod(values.shape[1:])
            table[own, :width] = values.reshape(len(values), width)
        joined[name] = table.reshape(length, *shape)
    return joined
