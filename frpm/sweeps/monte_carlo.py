"""`frpm.monte_carlo`: a sweep whose cases are flown under given controls, and not optimized."""

import os
import time
import warnings
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path

import numpy as np

from frpm.api.simulate import Controls, flight_options
from frpm.arguments import mapping
from frpm.files.packing import pack
from frpm.forks import cached_property
from frpm.model.model import Model
from frpm.model.new_values import ValueChanger
from frpm.model.numeric_problem import numeric_problem
from frpm.model.parameters import ParameterValues
from frpm.model.problem import Problem, check_problem
from frpm.simulation.digest import digest
from frpm.simulation.endings import Until
from frpm.simulation.initial_states import INITIAL, split_values, with_initial_states
from frpm.simulation.simulator import (
    EventNeverOccurs,
    Flight,
    FlightOptions,
    Simulator,
)
from frpm.sweeps import identity
from frpm.sweeps.columns import read_results, verdict_of
from frpm.sweeps.coordinator import ProgressCallback
from frpm.sweeps.database import Database
from frpm.sweeps.format import ERROR, NO_EVENT, ResultColumn
from frpm.sweeps.plans import CaseColumns, Variation
from frpm.sweeps.preparation import Request, read_cases
from frpm.sweeps.run import run_cases
from frpm.sweeps.schedule import CaseQueue, coarse_to_fine
from frpm.sweeps.targets import Assignment
from frpm.sweeps.worker import Batch, CaseResult
from frpm.textio.sheets import Source
from frpm.workers.pool import Job, Perform, WorkerFault, reason_for

# Searching a flight for pulses takes several times as long as flying it. So this many cases from
# all over the plan are searched first, and the others only if one of those had a pulse.
PILOT_CASES = 5


def monte_carlo(
    problem: Problem,
    vary: Mapping[str, Variation] | None = None,
    *,
    controls: Controls,
    out: str | os.PathLike[str],
    until: Until | Mapping[str, Until | None] | None = None,
    samples: int | None = None,
    seed: int | None = None,
    cases: Source | CaseColumns | None = None,
    decimal: str | None = None,
    parameters: ParameterValues | None = None,
    horizon: float | Mapping[str, float | None] | None = None,
    accuracy: float = 1e-6,
    rate_limits: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: ProgressCallback | None = None,
) -> Database:
    """Fly dispersed cases under given controls or a feedback law, into one SQLite file.

    Each case is flown as `frpm.simulate` would. The cases are planned, shared among workers, stored
    and resumed as those of `frpm.sweep` are.

    Args:
        problem: The problem whose dynamics are integrated.
        vary: A list of values, a `Uniform` or a `Normal`, by name. A name is that of a parameter,
            of an initial state, such as "h.initial", or of a component, such as "r.initial[2]".
        controls: A solution, a `Feedback`, or any other form that `simulate` takes.
        out: The database to make, or to resume.
        until, horizon, rate_limits: As for `simulate`.
        samples, seed, cases, decimal: The plan, as for `sweep`.
        parameters: Values that are the same in every case.
        accuracy: The relative error allowed in each case's results, from 1e-10 to 1e-2.
        workers, scheduler, progress: As for `sweep`.

    Returns:
        The `Database`. It has each case's final states, the extremes of its outputs and limits, and
        a coarse trajectory. A case that fails is kept with its reason, and a `SolveWarning` counts
        those that did.

    Raises:
        ProblemError: If the problem or the plan is faulty, or `out` holds something else.

    Example:
        >>> import frpm
        >>> stone = frpm.Problem(
        ...     states={"h": frpm.State(initial=20), "v": frpm.State(initial=0, lower=-21)},
        ...     final_time=frpm.Free(guess=2),
        ...     dynamics=lambda t, x, u, p: {"h": x.v, "v": -10},
        ... )
        >>> db = frpm.monte_carlo(
        ...     stone, {"h.initial": [5, 20, 45]}, controls=None, until=lambda t, x, u, p: x.h,
        ...     out="stones.db", workers=1,
        ... )
        >>> db["v.final"].round(6).tolist(), round(db.violations()["v"], 2)
        ([-10.0, -20.0, -30.0], 0.33)
    """
    check_problem(problem)
    options = flight_options(controls, until, horizon, accuracy, rate_limits)
    given = mapping(parameters, "parameters")
    declared = with_initial_states(problem, given, options.controls)
    planned = read_cases(declared, given, vary, samples, seed, cases, decimal)
    return run_cases(FlightRequest(problem, *planned, options), out, workers, scheduler, progress)


@dataclass(frozen=True)
class FlightRequest(Request):
    """What a call of `frpm.monte_carlo` asks to have flown."""

    options: FlightOptions
    flown = True

    def _simulator(self, point: np.ndarray) -> Simulator:
        return Simulator(
            numeric_problem(self.problem, split_values(self.assignment(point))[0]), self.options
        )

    def identity_at(self, point: np.ndarray) -> identity.Identity:
        return identity.of_flights(self._simulator(point), self.assignment(point))

    def job(self, point: np.ndarray, results: tuple[ResultColumn, ...]) -> Job:
        job = FlightJob(self.problem, self.options, self.assignment, point, results, searches=True)
        pilot, has_pulses = CaseFlyer(job), False
        pilots = self.plan.points[list(islice(coarse_to_fine(len(self.plan.points)), PILOT_CASES))]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            for each in (point, *pilots):
                with suppress(Exception):  # its worker will say why
                    flight = pilot.propagate(each)
                    digest(flight, self.options.accuracy, 0.0)  # this compiles the outputs
                    has_pulses |= any(phase.has_pulses for phase in flight.phases)
        return replace(job, searches=has_pulses)

    def schedule(self, points: np.ndarray, resumed: Path | None) -> CaseQueue:
        return self.restored(CaseQueue(len(points)), resumed)


@dataclass(frozen=True)
class FlightJob:
    """All that is the same for every case."""

    problem: Problem
    options: FlightOptions
    assignment: Assignment
    reference: np.ndarray  # the point at which the model and the law are traced
    results: tuple[ResultColumn, ...]
    searches: bool  # whether each flight is searched for pulses

    def performer(self) -> Perform:
        return CaseFlyer(self).propagate_batch


class CaseFlyer:
    """Flies the batches of one job. Its graphs and their machine code serve every case."""

    def __init__(self, job: FlightJob) -> None:
        self._job, names = job, (target.parameter for target in job.assignment.targets)
        self._varied = {name for name in names if not name.endswith(INITIAL)}

    @cached_property
    def _prepared(self) -> tuple[Simulator, ValueChanger]:
        job = self._job
        numeric = numeric_problem(job.problem, split_values(job.assignment(job.reference))[0])
        return Simulator(numeric, job.options), ValueChanger(numeric, is_optimized=False)

    def propagate(self, point: np.ndarray) -> Flight:
        job, (simulator, changer) = self._job, self._prepared
        values, initial_state = split_values(job.assignment(point))
        model: Model | None = simulator.model
        if self._varied:
            model = changer.changed(simulator.model, job.problem, values, self._varied)
        if model is None or not simulator.holds_for(model.parameters):
            simulator = Simulator(numeric_problem(job.problem, values), job.options)
            model = simulator.model
        return simulator.propagate(model, initial_state, job.searches)

    def propagate_batch(self, batch: Batch) -> list[CaseResult] | WorkerFault:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # the main process has shown those of the model
            try:
                return list(map(self._result, batch.cases, batch.points))
            except ImportError as error:
                return WorkerFault(f"a worker cannot run the model: {reason_for(error)}")

    def _result(self, case: int, point: np.ndarray) -> CaseResult:
        """Fly one case. An exception of the model fails that case alone."""
        started = time.perf_counter()
        try:
            solution, measures = digest(self.propagate(point), self._job.options.accuracy, started)
        except ImportError:
            raise
        except (Exception, SystemExit) as error:
            status = NO_EVENT if isinstance(error, EventNeverOccurs) else ERROR
            return CaseResult(
                case, status, reason_for(error), seconds=time.perf_counter() - started
            )
        converged, verified = verdict_of(solution, flown=True)
        return CaseResult(
            case=case,
            status=solution.status,
            message=solution.message,
            seconds=solution.solve_seconds,
            converged=converged,
            verified=verified,
            objective=solution.objective,
            results=read_results(self._job.results, solution, measures),
            packed=pack(solution),
        )
