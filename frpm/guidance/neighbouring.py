"""Neighbouring-optimal gains, by the sweep method (Bryson and Ho, Applied Optimal Control).

To second order, the cost to go from a perturbed state is the stationary value over w of

    V = ½ (δx, w)ᵀ M (δx, w),      M = ⎡ S   R ⎤,      so that      P = S − R Q⁻¹ Rᵀ.
                                       ⎣ Rᵀ  Q ⎦

The vector w holds what is still to be decided: free times, the times of switches, and the changes
in the multipliers of the end conditions. M starts as the form of `ends.py`, and is swept backward
through the phases and their arcs (`arcs.py`) by the Riccati equation.

An arc that ends later by dτ ends at the state dx = δx + f dτ, and adds to V

    h_x·δx dτ + ½ (h_x·f + h_τ) dτ².

An arc that starts later takes the same away. That serves the ends of phases and switches alike.

Toward a fixed end the controls lose their reach, so an eigenvalue of Q falls to zero and the gains
grow without limit. They are cut off just before it, since gains that were held at their last values
could make the loop unstable. At a conjugate point S blows up, or an eigenvalue of Q changes its
sign.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from frpm.errors import ProblemError
from frpm.guidance.arcs import Arc, PhaseExtremal, refuse
from frpm.guidance.ends import EndConditions
from frpm.guidance.law import FeedbackData
from frpm.guidance.linearization import Nominal
from frpm.guidance.riccati import RiccatiSolution, fitted_gains
from frpm.integration.ode import IntegrationFailure
from frpm.model.ends_model import END, START
from frpm.solution.data import SolutionData
from frpm.solution.piecewise import ChebyshevSeries

PENALTIES = 1.0, 1e3, 1e6  # the values of ρ (`ends.py`) that are tried, until S stays finite
# Eigenvalues of Q are measured against the largest. One under this belongs to an end condition that
# the others imply, or that no control can reach. Such a condition is left to itself.
UNREACHABLE = 1e-9
CLEARLY = 1e-5  # an eigenvalue above this owes its sign to no error of the solution
# Gains that grow without limit are cut off for at least this share of the time in which they grow.
LAST_SHARE = 1e-3
USUAL_GAIN = 10.0  # in scaled units, of the terms whose difference is a gain
MIN_PIECE = 1e-9  # of a phase: a break this near an arc's end is taken for that end

Gains = Callable[[np.ndarray], np.ndarray]  # the scaled K at values of τ


class _ConjugatePoint(Exception):
    """Its argument says where."""


@dataclass
class _PhaseGains:
    """The gains of each arc of a phase, as the sweep finds them from the last to the first."""

    edges: list[float] = field(default_factory=list)  # between which they are smooth
    starts: list[float] = field(default_factory=list)
    gains: list[Gains] = field(default_factory=list)

    def at(self, tau: np.ndarray) -> np.ndarray:
        owner = np.searchsorted(-np.array(self.starts[:-1]), -tau, "right")
        parts = {k: self.gains[k](tau[owner == k]) for k in np.unique(owner)}
        found = np.empty((len(tau), *parts[owner[0]].shape[1:]))
        for k, part in parts.items():
            found[owner == k] = part
        return found


def neighbouring_optimal(nominal: Nominal) -> tuple[FeedbackData, list[str]]:
    """The law, and the sentences of its message that call for a warning."""
    _check(nominal.solution)
    if nominal.model.has_given_times:
        refuse("the costates jump at the times of a measurement or a point constraint")
    ends, phases = EndConditions(nominal), []
    for k, integrals in enumerate(ends.integrals):
        if nominal.sizes.vanished[k] or not nominal.trajectory.phases[k].duration:
            refuse(f"the phase {nominal.trajectory.phases[k].name!r} has no duration")
        phases.append(PhaseExtremal(nominal, k, ends.cost, integrals, ends.integral_multipliers))
        phases[k].check_smoothness()
    arcs = [phase.arcs() for phase in phases]
    for k, phase in enumerate(phases):
        for limit, multiplier in phase.final_limits().items():
            ends.add_final_limit(k, limit, multiplier)
    if all(np.count_nonzero(arc.sides) >= p.m for p, own in zip(phases, arcs) for arc in own):
        refuse(
            "the controls are on their limits throughout, so a nearby optimum differs only in the "
            "times at which they switch"
        )
    for penalty in PENALTIES:
        sweep = _Sweep(nominal, ends, penalty)
        try:
            gains = [sweep.through(*each) for each in reversed([*zip(phases, arcs)])][::-1]
            break
        except _ConjugatePoint as found:
            where = found.args[0]
    else:
        refuse(f"there is a conjugate point {where}, so the trajectory is no minimum before then")

    cautions, remarks = sweep.cautions(), []
    if ends.held_parameters:
        remarks.append(f"These parameters keep their values: {', '.join(ends.held_parameters)}.")
    if not nominal.solution.verified:
        remarks.append("The solution is not verified, and its errors pass into the gains.")
    message = " ".join(["Neighbouring-optimal gains.", *cautions, *remarks])
    return FeedbackData(nominal.solution, gains, message), cautions


def _check(solution: SolutionData) -> None:
    if not solution.converged:
        refuse(f"only an optimum has them, and this solution is {solution.status}")
    if solution.settings.get("method") == "shooting" or not solution.trajectory.phases[0].density:
        raise ProblemError(
            "neighbouring-optimal gains need the multipliers of a solve by collocation; solve "
            "again by that method, with this solution as the guess, or give weights"
        )
    for found in solution.findings:
        if found.kind in ("jump", "misleading_derivative"):
            refuse(found.message[0].lower() + found.message[1:].removesuffix("."))
    if any(found.kind == "no_cost" for found in solution.findings):
        refuse("the problem has no cost, so no controls are better than others")


class _Sweep:
    """M, on its way from the end of the last phase to the start of the first.

    Its vector is that of `ends.py`, followed by the time of each switch that it has passed. Within
    a phase, the entries of its final states hold δx.
    """

    def __init__(self, nominal: Nominal, ends: EndConditions, penalty: float) -> None:
        self._nominal, self._ends, self._layout = nominal, ends, nominal.model.ends.layout
        self._M = ends.quadratic_form(penalty)
        self._integrals = len(ends.sizes) + np.arange(len(ends.integral_multipliers))
        self._multipliers = np.arange(len(ends.sizes) + len(self._integrals), len(self._M))
        # The entries of w. Each phase adds what is decided at its end, or after it.
        self._undecided = [
            *self._multipliers,
            *range(self._layout.first_parameter, len(ends.sizes)),
        ]
        self._open_loop: list[
            tuple[float, float]
        ] = []  # the spans of time in which the gains are zero
        self._switches: list[float] = []

    def cautions(self) -> list[str]:
        found = [
            f"The gains grow without limit toward t = {end:.6g}, where end conditions must be met, "
            f"so the law flies open loop for the last {abs(end - start):.2g} before it."
            for start, end in self._open_loop[::-1]
        ]
        if found:
            found.append("For gains that stay small, give weights: feedback(R=..., Qf=...).")
        if self._switches:
            times = ", ".join(f"{time:.6g}" for time in self._switches[::-1])
            found.append(
                f"A nearby optimum also moves the switches at t = {times}, which this law does "
                "not. Gains from weights do not count on that."
            )
        return found

    def through(self, phase: PhaseExtremal, arcs: list[Arc]) -> ChebyshevSeries | None:
        """Sweep back through a phase, and return its gains. It has none without controls."""
        number, duration = phase.model.number, phase.solved.duration
        first, last = (self._layout.variables(number, side)[: phase.n] for side in (START, END))
        start, end = (self._layout.instant(number, side) for side in (START, END))
        slots, found = np.r_[last, self._integrals], _PhaseGains()
        self._undecided.append(end)
        if self._ends.is_free[end]:
            self._move(phase, arcs[-1], END, slots, end, self._ends.sizes[end] / duration)
        for k, arc in reversed(list(enumerate(arcs))):
            if arc.ends_on_a_switch:
                self._M, switch = np.pad(self._M, (0, 1)), len(self._M)
                self._undecided.append(switch)
                self._switches.append(float(phase.solved.times(np.array(arc.end))))
                self._move(phase, arcs[k + 1], START, slots, switch, 1.0)
                self._move(phase, arc, END, slots, switch, 1.0)
            if arc.end > arc.start:
                self._along(phase, arc, slots, found)
        if number:
            if self._ends.is_free[start]:
                self._move(phase, arcs[0], START, slots, start, self._ends.sizes[start] / duration)
            continued, jacobian = self._nominal.continuation(number)
            sizes, is_free = self._ends.sizes, self._ends.is_free
            by_ends = jacobian * sizes * is_free / sizes[first, None]
            by_ends[~continued, first[~continued]] = is_free[first[~continued]]
            change = np.eye(len(self._M))
            change[first] = change[last] = np.pad(by_ends, [(0, 0), (0, len(change) - len(sizes))])
            self._M = change.T @ self._M @ change
            self._undecided += first.tolist()
        if not phase.m:
            return None
        return fitted_gains(found.at, np.unique(found.edges), phase.sizes, USUAL_GAIN)

    def _move(
        self, phase: PhaseExtremal, arc: Arc, side: int, slots: np.ndarray, time: int, scale: float
    ) -> None:
        """Let one end of an arc move by dτ = `scale` times the entry `time` of the vector."""
        found = phase.expansion(arc, np.array([arc.end if side == END else arc.start]))
        f, h_x, h_tau = scale * found.rates[0], scale * found.h_x[0], scale**2 * found.h_tau[0]
        terms, change = np.zeros(self._M.shape), np.eye(len(self._M))
        terms[slots, time] = terms[time, slots] = h_x
        terms[time, time] = h_x @ f + h_tau
        if side == END:  # from dx to δx
            change[slots, time] = f
            self._M = change.T @ self._M @ change + terms
        else:
            change[slots, time] = -f
            self._M = change.T @ (self._M - terms) @ change

    def _along(self, phase: PhaseExtremal, arc: Arc, slots: np.ndarray, found: _PhaseGains) -> None:
        """Sweep back along an arc, and add its gains to `found`."""
        coefficients_at, breaks = partial(phase.coefficients, arc), phase.solved.grid.breaks
        inside = breaks[(breaks > arc.start + MIN_PIECE) & (breaks < arc.end - MIN_PIECE)]
        edges = np.r_[arc.start, inside, arc.end]
        used = np.r_[slots, np.setdiff1d(np.flatnonzero(self._M.any(axis=0)), slots)]
        w = np.flatnonzero(np.isin(used, self._undecided))

        def where(tau: float) -> str:
            return f"at t = {phase.solved.times(np.array(tau)):.4g}{phase.model.numeric.place}"

        try:
            M = RiccatiSolution(coefficients_at, edges, self._M[np.ix_(used, used)])
        except IntegrationFailure as failure:
            raise _ConjugatePoint(where(failure.time)) from None
        self._M[np.ix_(used, used)] = M.at(edges[:1])[0]

        # The places crowd toward the end, where the controls' reach falls as a power of the time.
        to_go = (arc.end - arc.start) * np.geomspace(MIN_PIECE, 1.0, 300)
        places = np.union1d(M.steps, np.maximum(arc.end - to_go, arc.start))
        eigenvalues = np.linalg.eigvalsh(M.at(places)[:, w[:, None], w])
        eigenvalues /= np.abs(eigenvalues).max(initial=0.0) or 1.0
        is_past = (eigenvalues > 0).sum(axis=1) < (eigenvalues[-1] > CLEARLY).sum()
        is_past |= (eigenvalues < -CLEARLY).sum(axis=1) > len(self._multipliers)
        if is_past.any():
            raise _ConjugatePoint(where(places[is_past][-1]))
        rank, cutoff = int((np.abs(eigenvalues[0]) > UNREACHABLE).sum()), arc.end
        if rank and np.count_nonzero(arc.sides) < phase.m:
            cutoff = _cutoff(places, np.sort(np.abs(eigenvalues))[:, -rank])
        if cutoff < arc.end:
            start, end = phase.solved.times(np.array([cutoff, arc.end])).tolist()
            self._open_loop.append((start, end))

        def gains_at(tau: np.ndarray) -> np.ndarray:
            is_on, tau = (tau <= cutoff)[:, None, None], np.minimum(tau, cutoff)
            whole, own = M.at(tau), coefficients_at(tau)
            S, R = whole[:, : len(slots), : len(slots)], whole[:, : len(slots), w]
            P = S - R @ _inverse(whole[:, w[:, None], w], rank) @ R.swapaxes(1, 2)
            return (own.K_x + own.K_lambda @ P)[:, :, : phase.n] * is_on

        found.edges += [*edges, cutoff]
        found.starts.append(arc.start)
        found.gains.append(gains_at)


def _cutoff(places: np.ndarray, weakest: np.ndarray) -> float:
    """The τ at which an arc's gains are cut off, by the least eigenvalue of Q that counts."""
    if weakest[-1] > UNREACHABLE:
        return places[-1]
    time_of_growth = places[-1] - places[weakest > weakest[0] / 2][-1]
    return min(places[weakest > UNREACHABLE][-1], places[-1] - LAST_SHARE * time_of_growth)


def _inverse(Q: np.ndarray, rank: int) -> np.ndarray:
    """The inverse of each symmetric matrix, within its `rank` eigenvalues of largest magnitude."""
    values, vectors = np.linalg.eigh(Q)
    is_kept = (np.argsort(np.argsort(-np.abs(values))) < rank) & (values != 0)
    inverses = np.divide(1.0, values, out=np.zeros(values.shape), where=is_kept)
    return vectors * inverses[:, None, :] @ vectors.swapaxes(1, 2)
