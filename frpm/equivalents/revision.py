"""Decide which corners to lift and which crossings to hold, as the solve goes on.

A model that is smooth where its optimum lies is solved as written, and costs nothing here. The
*form* of the equivalent starts with what the guess shows, and every run is then reviewed:

    a run                                          the next form
    crosses a surface on which the model jumps     holds a branch on each stretch
    strays from the branches that are held         has the stretches of that run
    lets a stretch vanish                          does without it
    fails, with nodes at a corner                  lifts that corner
    gains by an inexact lifting                    is firmer

A new form is solved from the start, warm if the last run converged. If the forms go round in a
circle, or the last one fails, the model is solved as written.
"""

import math
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any, Protocol

import numpy as np

from frpm.autodiff.rules import JUMPING
from frpm.collocation.assessment import NOTABLE_JUMP
from frpm.equivalents.corners import Corner, Norm, angles_in, bent_results, corners_met, norms_in
from frpm.equivalents.graphs import ModelGraph
from frpm.equivalents.joining import end_to_end, lasting
from frpm.equivalents.results import as_the_users, in_phases, revised, with_findings
from frpm.equivalents.smooth import Form, SmoothEquivalent
from frpm.equivalents.switches import BRIEFEST, WHOLE, Along, Stretches, Switches
from frpm.model.ends_model import END, START, EndsLayout
from frpm.model.guesses import Guess
from frpm.model.model import Model
from frpm.model.restated import declared_results
from frpm.model.units import counted, instant
from frpm.scaling.rules import choose_scaling
from frpm.scaling.scales import Scaling
from frpm.solution.assessment import Finding
from frpm.solution.data import SolutionData
from frpm.solution.grid import Mesh
from frpm.solution.phase_sizes import finite, hamiltonian_weights
from frpm.solution.radau import quadrature
from frpm.solution.sizes import relative
from frpm.solution.trajectory import Trajectory
from frpm.strategy.budget import Budget
from frpm.strategy.guesses import as_guess
from frpm.strategy.options import Options
from frpm.strategy.pipeline import Review
from frpm.strategy.trial import Attempt

MAX_FORMS = 24
MAX_FIRMNESS = 3
GUESS_EDGES = np.linspace(0, 1, 513)  # between which a guess is searched for crossings
ROUGH = 1e-3  # relative: how far a guess, or a run that failed, is trusted
NEARLY_FEASIBLE = 0.1  # relative: a run that fails further off than this shows nothing of corners
STUCK = ("stalled", "iteration_limit")

SLIDES = (
    "The motion slides along the surface on which the model switches with {}, from t = {}{}: the "
    "branches on both sides lead back to it. Give the slide a phase of its own, or blend the two "
    "sides with np.tanh."
)
UNSETTLED = (
    "The crossings of the surface on which the model switches did not settle, so the optimum may "
    "run along it. Make it a path constraint, or blend the two sides with np.tanh."
)
INEXACT = "The smooth form of the model's corners is inexact here, by {:.0e}."


class SolveModel(Protocol):
    def __call__(
        self, model: Model, scaling: Scaling, start: Guess | Trajectory, mesh: Mesh | None, review: Review | None
    ) -> SolutionData:
        """Run the pipeline. `mesh` takes the place of the one that the user gave."""


class _Revised(Exception):
    """Ends the solve of one form. With no other form, the model is to be solved as written."""

    def __init__(self, form: Form | None, start: Guess | Trajectory) -> None:
        self.form, self.start = form, start


def solved_smoothly(
    model: Model,
    scaling: Scaling,
    start: Guess | Trajectory,
    mesh: Mesh | None,
    solve: SolveModel,
    options: Options,
    budget: Budget,
) -> SolutionData:
    """The optimum of a model, by way of its smooth equivalent if it needs one."""
    parts = [*model.phases, model.ends]
    operations = {*JUMPING, "sqrt", "arccos"}
    if not all(part.traced.is_traced(part.results) for part in parts) or not any(
        part.traced.may_use(part.results, operations) for part in parts
    ):
        return solve(model, scaling, start, mesh, None)
    return _Revision(model, scaling, options, budget).solved(start, mesh, solve)


class _Revision:
    def __init__(self, model: Model, scaling: Scaling, options: Options, budget: Budget) -> None:
        self._model, self._scaling, self._options, self._budget = model, scaling, options, budget
        self._is_collocation = options.method == "collocation"
        self._graphs = {k: ModelGraph(model, k) for k in (*range(len(model.phases)), None)}
        self._switches = [
            Switches(phase, self._graphs[k], model.timeline.is_free(k))
            for k, phase in enumerate(model.phases)
        ]
        self._notable = min(math.sqrt(options.accuracy or 1.0), NOTABLE_JUMP)
        self._as_written = self._form = Form((WHOLE,) * len(model.phases))
        self._equivalent: SmoothEquivalent | None = None
        self._visits: Counter[Form] = Counter()
        self._slide: Finding | None = None  # the last one that was seen
        self._faults: list[Finding] = []  # why the last form's answer is not the model's

    def solved(self, start: Guess | Trajectory, mesh: Mesh | None, solve: SolveModel) -> SolutionData:
        form, latest, found = self._first_form(start), start, None
        while found is None:
            try:
                found = self._solved_in(form, latest, mesh, solve)
            except _Revised as revision:
                if revision.form is None:
                    break
                form, latest = revision.form, revision.start
        is_exact = not form.is_held and all(isinstance(c, Norm) for _, c in form.corners)
        if found and (found.verified or is_exact or self._budget.interrupted):
            return found
        plain = solve(self._model, self._scaling, start, mesh, None)
        if plain.verified:
            return plain
        if found and found.converged and not self._faults:
            runs = {name: getattr(plain.record, name) for name in ("history", "iterates")}
            return revised(found, [], solve_seconds=plain.solve_seconds, **runs)
        return revised(plain, self._faults)

    def _solved_in(
        self, form: Form, start: Guess | Trajectory, mesh: Mesh | None, solve: SolveModel
    ) -> SolutionData:
        self._form, self._start, self._faults, model = form, start, [], self._model
        self._visits[form] += 1
        if form.is_as_written:
            self._equivalent = None
            return solve(model, self._scaling, start, mesh, self._review)
        self._equivalent = smooth = SmoothEquivalent(
            model, self._graphs, self._switches, form, start, self._scaling, self._options.tol
        )
        with self._budget.paused():
            smooth.model.compile()
        self._budget.note = "in a smooth form"
        try:
            scaling = choose_scaling(smooth.model, smooth.start if isinstance(start, Guess) else None)
            found = solve(smooth.model, scaling, smooth.start, mesh and smooth.mesh(mesh), self._review)
        finally:
            self._budget.note = ""
        return self._restored(smooth, found)

    def _restored(self, smooth: SmoothEquivalent, found: SolutionData) -> SolutionData:
        arcs, hamiltonians, names = found.trajectory.phases, [], {}
        for phase, parts in zip(self._model.phases, smooth.parts):
            names |= {arcs[k].name: phase.name for k in parts}
            kept = [parts[k] for k in lasting([arcs[k] for k in parts])]
            own = [found.derived.phases[k].hamiltonian for k in kept]
            hamiltonians.append(end_to_end(own, arcs[0].grid.flipped))
        record = with_findings(in_phases(found.record, names, self._model.units), [*self._faults, self._remark()])
        trajectory = smooth.restored(found.trajectory)
        settings = {"smooth_form": True}
        return as_the_users(self._model, self._scaling, trajectory, hamiltonians, record, settings)

    def _remark(self) -> Finding:
        form, done = self._form, []
        if form.corners:
            labels = (self._graphs[place].label(corner.nodes) for place, corner in form.corners)
            done.append(f"no corner in {', '.join(dict.fromkeys(labels))}")
        if crossings := sum(len(stretches) - 1 for stretches in form.stretches):
            done.append(f"a free break at {counted(crossings, 'switch')}".replace("switchs", "switches"))
        return Finding("equivalent", f"It was solved in an equivalent form, with {' and '.join(done) or 'one branch of a switch'}.")

    def _first_form(self, start: Guess | Trajectory) -> Form:
        """The corners of controls that are best lifted at once, and what the start shows."""
        model, form = self._model, self._as_written
        guess, is_warm = as_guess(model.numeric, start), isinstance(start, Trajectory)
        corners = [(k, c) for k in range(len(model.phases)) for c in self._expected(k)]
        form = replace(form, corners=tuple(corners))
        stretches = (
            self._stretches(k, _along(model, guess, k), GUESS_EDGES, WHOLE, ROUGH, False)
            for k in range(len(model.phases))
        )
        return replace(form, stretches=tuple(stretches))

    def _expected(self, number: int) -> Iterator[Corner]:
        """The angles that controls enter, and each norm of controls that may go to zero."""
        phase, graph = self._model.phases[number], self._graphs[number]
        if not self._is_collocation:
            return
        yield from (a for a in angles_in(graph) if graph.reach[a.node] & graph.choices)
        for norm in norms_in(graph):
            controls = self._plain_controls(number, norm)
            if not controls or any(phase.lower[j] > 0 or phase.upper[j] < 0 for j in controls):
                continue
            square = graph.steps[norm.node].operands[0]
            limits = [q.limits.numbers(self._model.parameters.guess)[0] for q in phase.constraints.values() if q.limits]
            floors = zip(graph.results[graph.first_limit :], np.concatenate([[], *limits]))
            if any(node in (norm.node, square) and floor > 0 for node, floor in floors):
                continue
            size = float(self._scaling.variables[number][list(controls)].max())
            if (bent_results(graph, norm, graph.samples, size) < graph.first_limit).any():
                yield replace(norm, controls=controls)

    def _plain_controls(self, number: int, norm: Norm) -> tuple[int, ...]:
        """The controls that are a norm's terms, if nothing but numeric bounds limits them."""
        phase, graph = self._model.phases[number], self._graphs[number]
        facts, steps = self._model.end_facts[number], [graph.steps[k] for k, _ in norm.terms]
        controls = tuple(step.data for step in steps if step.name == "variable")
        taken = {j for c in self._form.corners_in(number) if isinstance(c, Norm) for j in c.controls}
        is_plain = (
            len(set(controls) - taken) == len(steps)
            and np.isin(controls, phase.algebraic).all()
            and not any(
                facts.read[START][j] or facts.read[END][j] or phase.lower[j] == phase.upper[j]
                or phase.numeric.components[j][0].limits.tied()
                for j in controls
            )
        )  # fmt: skip
        return controls if is_plain else ()

    def _review(self, attempt: Attempt[Any, Any], is_last: bool) -> None:
        """Raise `_Revised` if the attempt calls for another form."""
        form, smooth, trial = self._form, self._equivalent, attempt.trial
        is_stuck = attempt.status in STUCK or bool(trial.model.smoothing_width)
        may_switch = self._is_collocation and any(switches.nodes for switches in self._switches)
        if not (is_stuck or may_switch or form.corners):
            return
        trajectory = smooth.restored(attempt.trajectory) if smooth else attempt.trajectory
        if not all(np.isfinite(arc.values).all() for arc in trajectory.phases):
            return
        error = max(attempt.errors.motion, trial.tol) if attempt.has_solution else ROUGH
        start = trajectory if attempt.converged else trial.start_in_user_units
        if smooth and start is not trajectory:
            start = self._start if start is trial.guess or isinstance(start, Guess) else smooth.restored(start)
        revised, faults = form, []
        if may_switch and (attempt.has_solution or is_last or not form.is_held or attempt.status not in STUCK):
            revised, strays = self._with_its_crossings(attempt, trajectory, error)
            if not attempt.converged and revised != form:
                start = as_guess(self._model.numeric, trajectory)
            if strays and attempt.has_solution:
                faults.append(self._slide or Finding("jump", UNSETTLED))
            elif self._visits[revised]:
                revised = form
        if revised == form and smooth and attempt.has_solution:
            allowed = max(error, self._options.accuracy or 0.0) if is_last else max(error, math.sqrt(trial.tol))
            if (inexactness := _inexactness(smooth, self._graphs, attempt)) > allowed:
                faults.append(Finding("accuracy", INEXACT.format(inexactness)))
                revised = replace(form, firmness=form.firmness + 1)
        if revised == form and is_stuck and attempt.solved.violation < NEARLY_FEASIBLE:
            revised = replace(form, corners=(*form.corners, *self._met(trajectory)))
        self._faults = faults if is_last else self._faults
        if self._budget.interrupted or (revised == form and not (faults and is_last)):
            return
        is_spent = self._visits.total() >= MAX_FORMS or revised.firmness > MAX_FIRMNESS
        if is_spent or self._visits[revised] > 1:
            if not faults:
                return
            self._faults = [found for found in faults if found.kind != "accuracy"]
            raise _Revised(None, start)
        raise _Revised(revised, start)

    def _with_its_crossings(
        self, attempt: Attempt[Any, Any], trajectory: Trajectory, error: float
    ) -> tuple[Form, bool]:
        """The form with the stretches of this trajectory, and whether it strays from those held."""
        model, smooth, found, any_strays = self._model, self._equivalent, [], False
        guess = as_guess(model.numeric, trajectory)
        for k, (arc, switches) in enumerate(zip(trajectory.phases, self._switches)):
            held = smooth.stretches_of(attempt.trajectory, k) if smooth else WHOLE
            along, edges = _along(model, guess, k), arc.grid.fractions
            strays = held != WHOLE and switches.strays(along, edges, held, error)
            has_vanished = np.diff([0.0, *(stretch.end for stretch in held)]).min() <= BRIEFEST
            if held == WHOLE or strays or has_vanished:
                held = self._stretches(k, along, edges, held, error, True)
            found.append(held)
            any_strays |= strays
        return replace(self._form, stretches=tuple(found)), any_strays

    def _stretches(
        self, number: int, along: Along, edges: np.ndarray, held: Stretches, error: float, is_solved: bool
    ) -> Stretches:
        """Those of a trajectory in one phase; `held`, if it has no notable jump or too many."""
        switches, phase = self._switches[number], self._model.phases[number]
        if not (switches.nodes and self._is_collocation):
            return held
        if held == WHOLE and switches.largest_jump(along, edges) <= self._notable:
            return held
        found = switches.stretches(along, edges, held, error) or held
        if is_solved and (slide := switches.sliding(along, found)):
            time, name = slide
            message = SLIDES.format(repr(name), instant(time), phase.numeric.place)
            self._slide = Finding("sliding", message, name, phase.name, time)
        return found

    def _met(self, trajectory: Trajectory) -> Iterator[tuple[int | None, Corner]]:
        """The corners that are not yet lifted, and on which this trajectory may be stuck."""
        model, form, scaling = self._model, self._form, self._scaling
        for k, arc in enumerate(trajectory.phases if self._is_collocation else ()):
            nodes = arc.grid.nodes
            points = trajectory.points(model, k, arc.values[nodes], arc.grid.fractions[nodes])
            for corner in corners_met(self._graphs[k], points, scaling.of_point(model, k), form.corners_in(k)):
                yield k, corner
        values = [arc.values for arc in trajectory.phases]
        point = EndsLayout.pack(values, trajectory.instants, trajectory.free_parameters(model))
        for corner in corners_met(self._graphs[None], point[None], scaling.of_ends(), form.corners_in(None)):
            yield None, corner


def _along(model: Model, guess: Guess, number: int) -> Along:
    phase = model.phases[number]

    def points(tau: np.ndarray) -> np.ndarray:
        return model.points(number, guess.curves[number](tau), tau, guess)

    return points


@np.errstate(all="ignore")
def _inexactness(smooth: SmoothEquivalent, graphs: Any, attempt: Attempt[Any, Any]) -> float:
    """How far the equivalent's functions are from the model's at the nodes, in relative terms.

    It is the largest of what that adds to a state, what it adds to the objective, and the
    violation of a constraint of the model's.
    """
    model, trajectory, sizes, source = smooth.model, attempt.trajectory, attempt.solved.sizes, smooth.source
    free, worst, in_objective = trajectory.free_parameters(source), 0.0, 0.0
    for number, parts in enumerate(smooth.parts):
        graph = graphs[number]
        for k, stretch in zip(parts, smooth.form.stretches[number]) if smooth.form.corners_in(number) else ():
            phase, arc = model.phases[k], trajectory.phases[k]
            values, tau = arc.values[arc.grid.nodes], arc.grid.fractions[arc.grid.nodes]
            own = np.column_stack([smooth.own_values(number, values), arc.times(tau), np.tile(free, (len(tau), 1))])
            exact = graph.values(own, stretch.held)[graph.results].T
            lifted = phase.traced.evaluator(declared_results(phase)[: len(graph.results)])(trajectory.points(model, k, values, tau))
            gaps, count, first = finite(np.abs(exact - lifted)), len(phase.rates), graph.first_limit
            shares = abs(arc.duration) * quadrature(arc.grid)
            size, rounding = (s.variables[k][phase.integrated] for s in (sizes.size, sizes.rounding))
            worst = max(worst, relative(shares @ gaps[:, :count], size, rounding).max())
            weights = np.abs(hamiltonian_weights(model, trajectory, k)[arc.grid.nodes, :first])
            in_objective += shares @ (weights * gaps[:, :first]).sum(axis=1)
            for name, quantity in source.phases[number].constraints.items():
                part = slice(first, first := first + len(quantity.expressions))
                in_objective += shares @ (np.abs(arc.density[name][arc.grid.nodes]).reshape(len(tau), -1) * gaps[:, part]).sum(axis=1)
                lower, upper = arc.limits[name]
                excess = np.minimum(gaps[:, part], np.fmax(np.fmax(lower - exact[:, part], exact[:, part] - upper), 0.0))
                worst = max(worst, float(finite(excess / np.abs(exact[:, part]).max(axis=0)).max()))
    if smooth.form.corners_in(None):
        point = EndsLayout.pack([arc.values for arc in trajectory.phases], trajectory.instants, trajectory.free_parameters(model))
        graph, ends = graphs[None], model.ends
        slots = list(range(ends.traced.width, ends.traced.width + len(graph.results)))
        exact = graph.values(smooth.own_ends(point)[None])[graph.results, 0]
        gaps = dict(zip(slots, exact - ends.traced.evaluator([((s, 1.0),) for s in slots])(point[None])[0]))
        lifted = ends.traced.evaluator(ends.results)(point[None])[0]
        cost, *changes = (sum(gaps.get(slot, 0.0) * c for slot, c in e) for e in ends.results)
        in_objective += abs(cost)
        for c, value, change, size in zip(ends.scalar_constraints, lifted[1:], changes, sizes.size.end_constraints):
            slack = min(value - c.lower, c.upper - value)
            if slack <= abs(change) + size * math.sqrt(attempt.trial.tol):
                worst = max(worst, abs(change) / size)
    return max(worst, sizes.of_objective(float(in_objective)))
