"""The arcs of an optimum, on which the same limits are active, and the second variation along one.

With the running cost L, the integrands g of the integral constraints and the active limits c = 0
on the controls, the Hamiltonian for each unit of τ, the fraction of a phase of duration T, is

    h = T (L + λ·f + ν·g) + η·c.

At each instant u and η solve h_u = 0 and c = 0. They are found again here by Newton's method, from
the solution's states and costates. Those stay smooth at a junction, where a control's polynomial
rings. The same conditions, linearized, give δu. With the pseudo-inverse c_u⁺, and Π = I − c_u⁺ c_u,
which projects on the directions that the limits leave free,

    W = (Π h_uu Π)⁺,      D = c_u⁺ c_x,      Kₓ = D + W (h_ux − h_uu D),      K_λ = W Bᵀ.

So the matrices of `riccati.py` are A = T f_x − B Kₓ, G = B W Bᵀ and
Q = h_xx − h_xu Kₓ − Kₓᵀ h_ux + Kₓᵀ h_uu Kₓ, where B = T f_u. Each integral counts as one more
state, after x. All is in scaled units.
"""

from dataclasses import dataclass, replace
from itertools import compress, groupby, pairwise
from typing import NamedTuple, NoReturn

import numpy as np

from frpm.autodiff.functions import dense_hessian, dense_jacobian
from frpm.errors import ProblemError
from frpm.guidance.linearization import Nominal
from frpm.guidance.riccati import Coefficients
from frpm.integration.events import find_time_events, first_jump
from frpm.solution.radau import quadrature

# Newton's method starts from the nearest node's controls. Its steps are in their sizes.
MAX_NEWTON_STEPS, LONGEST_STEP, NEWTON_TOLERANCE = 12, 0.5, 1e-11
NULL = 1e-13  # a smaller curvature belongs to a control with no effect, such as an idle gimbal
# A control is singular if the curvature of h in it is under this fraction of the terms of h_u.
SINGULAR = 1e-6
# A control rests on a corner where h_u exceeds this share of them, and what a solver leaves.
STATIONARY, MIN_RESIDUAL = 1e-2, 1e-3
NO_EFFECT = 1e-9  # a control whose scaled column of B is smaller than this moves nothing
# Nodes that are no more than this many, or cover no more than this share of the phase, are only
# the mesh's blur of a switch. They are no singular arc.
BLURRED_NODES, BLURRED_SHARE = 2, 5e-3
# A limit on the states is active where a node's scaled multiplier is this many times its slack.
DOMINANCE = 100.0
SEARCHED_NODES = 2  # on either side of a change in the active limits, for its exact time
JUMP = 1e-3  # in the scaled rates: a larger change at a junction is a switch


def refuse(reason: str) -> NoReturn:
    """Raise the error for an optimum that has no neighbouring-optimal gains."""
    raise ProblemError(
        f"there are no neighbouring-optimal gains: {reason}. Use gains from weights instead: "
        "feedback(Q=..., R=..., Qf=...)"
    )


@dataclass(frozen=True)
class Arc:
    """A stretch of a phase, from `start` to `end` in τ."""

    start: float
    end: float
    nodes: np.ndarray  # the numbers of the points that lie on it
    sides: np.ndarray  # by limit: 1 if its upper side is active, −1 if its lower, else 0
    ends_on_a_switch: bool = False  # whether the controls jump at its end, at a time of their own


class Expansion(NamedTuple):
    """The derivatives at some instants of an arc. The first axis of each runs over the instants."""

    rates: np.ndarray  # T (f, g)
    A: np.ndarray  # their Jacobian by x
    B: np.ndarray  # and by u
    h_x: np.ndarray
    h_u: np.ndarray
    h_tau: np.ndarray  # by τ itself, with x and u held
    h_xx: np.ndarray
    h_ux: np.ndarray
    h_uu: np.ndarray
    c: np.ndarray  # the active limits
    c_x: np.ndarray
    c_u_inverse: np.ndarray
    free: np.ndarray  # Π
    multipliers: np.ndarray  # η, by limit

    def curvatures(self) -> tuple[np.ndarray, np.ndarray]:
        """The eigenvalues of Π h_uu Π, and its eigenvectors as columns."""
        return np.linalg.eigh(self.free @ self.h_uu @ self.free)

    def response(self, limits: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """−δu for these changes in c and in h_u, with a column for each."""
        values, vectors = self.curvatures()
        least = NULL * np.abs(self.h_uu).max(axis=(1, 2), initial=1.0)[:, None]
        inverses = np.divide(1.0, values, out=np.zeros(values.shape), where=np.abs(values) > least)
        W, D = vectors * inverses[:, None, :] @ vectors.mT, self.c_u_inverse @ limits
        return D + W @ (gradient - self.h_uu @ D)


class PhaseExtremal:
    """One phase of an optimum.

    A *limit* is a variable's bounds or a path constraint, numbered in that order.

    Args:
        nominal: The solution and its model.
        number: The phase's number.
        cost: The size of the objective.
        integrals: The matrix from the phase's integrands to the scaled integrals.
        multipliers: ν, scaled likewise.
    """

    def __init__(
        self,
        nominal: Nominal,
        number: int,
        cost: float,
        integrals: np.ndarray,
        multipliers: np.ndarray,
    ) -> None:
        self._nominal, self._cost, self._nu = nominal, cost, multipliers
        self.model = model = nominal.model.phases[number]
        self.solved = nominal.trajectory.phases[number]
        self.n, self.m = n, m = model.states.size, model.controls.size
        self.sizes = nominal.variable_sizes(number)
        self._scale = nominal.scaling.of_point(nominal.model, number)
        paths, first = model.path_constraints, model.first_path_result

        # From the model's results to the scaled rates of the states and the integrals.
        self._to_rates = np.zeros((n + len(integrals), len(model.results)))
        self._to_rates[:n, :n] = np.diag(self.solved.duration / self.sizes[:n])
        self._to_rates[n:, len(model.rates) + 1 : first] = self.solved.duration * integrals

        self._labels = [model.variables[v.name].label(k) for v, k in model.numeric.components]
        self._labels += [path.label for path in paths]
        self._lower = np.r_[model.lower, [path.lower for path in paths]]
        self._upper = np.r_[model.upper, [path.upper for path in paths]]
        own, solvers = (s.path_constraints[number] for s in (nominal.sizes.size, nominal.scaling))
        self._limit_sizes = np.r_[self.sizes, np.where(own > 0, own, solvers)]
        reads = [[j] for j in range(model.width)] + [
            model.traced.reads(c.expression) for c in paths
        ]
        self._on_controls = np.array([any(n <= j < n + m for j in read) for read in reads])

        self._points = nominal.points(number, self.solved.grid.fractions)
        self._nodes = np.arange(len(self._points))[self.solved.grid.nodes]
        self._shares = np.zeros(len(self._points))  # of the phase, that each point stands for
        self._shares[self._nodes] = quadrature(self.solved.grid)
        self._costates = np.column_stack([self.solved.costate[s] for s in model.states.shapes])

        # A limit is active at a node where its multiplier outweighs its slack.
        densities, slacks = self._densities_and_slacks()
        sides = np.sign(densities) * (np.abs(densities) > slacks)
        self._sides = np.where(self._lower == self._upper, 1.0, sides) * self._on_controls
        self._multipliers = densities * self._shares[self._nodes, None]
        self._on_states = np.abs(self._multipliers) > DOMINANCE * slacks + SINGULAR
        self._on_states &= ~self._on_controls
        self._limited_nodes = self._nodes[(sides * self._on_states.any(axis=0)).any(axis=1)]

    def _times(self, nodes: np.ndarray) -> str:
        first, last = self._points[nodes[[0, -1]], self.model.width]
        return f"at t = {first:.6g}" if first == last else f"from t = {first:.6g} to {last:.6g}"

    def _densities_and_slacks(self) -> tuple[np.ndarray, np.ndarray]:
        """By node and limit, scaled: the multiplier, and the slack of the side that it acts on."""
        model, layout = self.model, self.model.limited_layout
        stored = np.column_stack([self.solved.density[name] for name in layout.shapes])
        paths = [layout.slices[c.quantity.name].start + c.component for c in model.path_constraints]
        densities = stored[self._nodes][:, [*range(model.width), *paths]]
        points = self._points[self._nodes]
        of_paths = model.function.values(points)[:, model.first_path_result :]
        values = np.hstack([points[:, : model.width], of_paths])
        slacks = np.where(densities > 0, self._upper - values, values - self._lower)
        scale = self._limit_sizes * abs(self.solved.duration) / self._cost
        return densities * scale, np.maximum(slacks, 0.0) / self._limit_sizes

    def check_smoothness(self) -> None:
        """Raise if the trajectory passes a corner, where the second variation has an impulse."""
        model, first = self.model, self.model.first_path_result
        is_active = self._sides.any(axis=0)[model.width :]
        used = [*model.results[:first], *compress(model.results[first:], is_active)]
        if program := model.traced.program(used):
            sizes = np.pad(self.sizes, (0, self._points.shape[1] - model.width))
            constants = model.traced.parameters.constant_values
            if found := first_jump(program, constants, self._points[self._nodes], sizes, order=2):
                self._refuse_a_corner(f"at t = {found[1][model.width]:.6g}")

    def _refuse_a_corner(self, when: str) -> NoReturn:
        refuse(f"the model{self.model.numeric.place} has a corner or a jump {when}")

    def final_limits(self) -> dict[int, float]:
        """The multiplier of each limit on the states that is active at the phase's end alone.

        Raises if one is active anywhere else, or if a rate limit is.
        """
        found = {}
        for limit in np.flatnonzero(self._on_states.any(axis=0)).tolist():
            nodes = self._nodes[self._on_states[:, limit]]
            label, when = self._labels[limit], self._times(nodes)
            if self.n + self.m <= limit < self.model.width:
                refuse(f"the limit of {label} is active {when}, so the control cannot respond")
            if nodes[0] < len(self._points) - 1:
                refuse(
                    f"the limit of {label} is active {when}, and no optimum starts from a state "
                    "beyond it"
                )
            found[limit] = self._multipliers[-1, limit] * self._cost / self._limit_sizes[limit]
        return found

    def arcs(self) -> list[Arc]:
        """The arcs in order. Raises if one is singular."""
        sides = dict(zip(self._nodes.tolist(), map(tuple, self._sides)))

        def runs(nodes: list[int]) -> list[Arc]:
            groups = groupby(nodes, sides.__getitem__)
            return [Arc(0.0, 1.0, np.array([*own]), np.array(active)) for active, own in groups]

        regular: list[int] = []
        for run in runs(list(sides)):
            regular += self._regular_nodes(run).tolist()
        arcs = runs(regular)
        for k, (before, after) in enumerate(pairwise(arcs.copy())):
            junction, is_switch = self._junction(replace(before, start=arcs[k].start), after)
            arcs[k] = replace(arcs[k], end=junction, ends_on_a_switch=is_switch)
            arcs[k + 1] = replace(after, start=junction)
        return arcs

    def _regular_nodes(self, run: Arc) -> np.ndarray:
        """Those at which h is strictly convex in the free controls (Legendre and Clebsch)."""
        if not self.m:
            return run.nodes
        tau = self.solved.grid.fractions[run.nodes]
        found = self._expansion_at(run.sides, self._points[run.nodes], self._weights(tau))
        costates = np.abs(self._scaled_costates(tau)) + SINGULAR
        is_limited = np.isin(run.nodes, self._limited_nodes)  # by a limit on a state or a rate
        terms = np.einsum("ps,psu->p", costates, np.abs(found.B))
        is_off = np.abs(found.h_u).max(axis=1) > STATIONARY * terms + MIN_RESIDUAL
        if not self._is_blur(off := run.nodes[is_off & ~is_limited]):
            self._refuse_a_corner(f"{self._times(off)}, on which the controls rest")

        found = self.expansion(run, tau)
        curvatures, directions = found.curvatures()
        effects = found.B @ found.free @ directions
        terms = np.einsum("ps,psd->pd", costates, np.abs(effects))
        is_flat = (curvatures < SINGULAR * terms) & (np.abs(effects).max(axis=1) > NO_EFFECT)
        is_flat[is_limited] = False  # that limit sets the control
        if not self._is_blur(singular := run.nodes[is_flat.any(axis=1)]):
            node, direction = np.argwhere(is_flat)[0]
            label = self._labels[self.n + np.abs(directions[node, :, direction]).argmax()]
            has_corners = "smooth_form" in self._nominal.solution.settings
            refuse(
                f"{label} is on a singular arc {self._times(singular)}, where the Hamiltonian has "
                "no curvature in it" + ", or rests on a corner of the model" * has_corners
            )
        return np.setdiff1d(run.nodes, singular)

    def _is_blur(self, nodes: np.ndarray) -> bool:
        is_small = len(nodes) <= BLURRED_NODES or self._shares[nodes].sum() <= BLURRED_SHARE
        return is_small and len(nodes) < len(self._nodes)

    def _junction(self, before: Arc, after: Arc) -> tuple[float, bool]:
        """The τ between two arcs, where a multiplier reaches zero; and whether it is a switch."""
        from scipy.optimize import brentq

        fractions, free = self.solved.grid.fractions, self._points[0, self.model.width + 1 :]
        last, first = fractions[before.nodes[-1]], fractions[after.nodes[0]]
        events = find_time_events(self.model, self.solved.span, free)
        for jump in events.jumps.tolist():
            if last - events.margin <= jump <= first + events.margin:
                return jump, False  # the model sets this time

        limit = int(np.flatnonzero(before.sides != after.sides)[0])
        active = before if before.sides[limit] else after

        def multiplier(tau: float) -> float:
            return self.expansion(active, np.array([tau])).multipliers[0, limit]

        junction = (last + first) / 2
        for reach in range(SEARCHED_NODES + 1):
            low = max(fractions[before.nodes[-1 - reach :][0]], before.start)
            high = fractions[after.nodes[: reach + 1][-1]]
            if multiplier(low) * multiplier(high) < 0:
                junction = brentq(multiplier, low, high)
                break
        rates = [self.expansion(arc, np.array([junction])).rates for arc in (before, after)]
        return junction, bool(np.abs(rates[1] - rates[0]).max() > JUMP)

    def _scaled_costates(self, tau: np.ndarray) -> np.ndarray:
        """(λ, ν) at these instants."""
        costates = self.solved.grid.interpolation(tau, nodes_only=True) @ self._costates
        scaled = costates * self.sizes[: self.n] / self._cost
        return np.hstack([scaled, np.tile(self._nu, (len(tau), 1))])

    def _weights(self, tau: np.ndarray) -> np.ndarray:
        """Those of the model's results in h at these instants, without the limits."""
        weights, sign = self._scaled_costates(tau) @ self._to_rates, self._nominal.model.sign
        weights[:, len(self.model.rates)] = sign * self.solved.duration / self._cost
        return weights

    def expansion(self, arc: Arc, tau: np.ndarray) -> Expansion:
        """The derivatives at these instants, with the arc's limits active, also beyond its ends."""
        controls, at_nodes = slice(self.n, self.n + self.m), self.solved.grid.fractions[arc.nodes]
        nearest = np.interp(tau, at_nodes, np.arange(len(at_nodes))).round().astype(int)
        points = self._nominal.points(self.model.number, tau)
        is_free, weights = arc.sides[controls] == 0, self._weights(tau)
        bounds = np.where(arc.sides > 0, self._upper, self._lower)[controls]
        points[:, controls] = np.where(is_free, self._points[arc.nodes[nearest], controls], bounds)
        for _ in range(MAX_NEWTON_STEPS):
            found = self._expansion_at(arc.sides, points, weights)
            step = -found.response(found.c[:, :, None], found.h_u[:, :, None])[:, :, 0] * is_free
            lengths = np.abs(step).max(axis=1, keepdims=True, initial=0.0)
            if lengths.max() < NEWTON_TOLERANCE:
                break
            points[:, controls] += (
                step * self.sizes[controls] / np.maximum(1.0, lengths / LONGEST_STEP)
            )
        return found

    def _expansion_at(
        self, sides: np.ndarray, points: np.ndarray, weights: np.ndarray
    ) -> Expansion:
        """The derivatives at these points as they are, with the η that fits them best."""
        model, n, m, count = self.model, self.n, self.m, len(points)
        first, active = model.first_path_result, np.flatnonzero(sides)
        columns = [*range(n + m), model.width]  # x, u and t
        sizes = np.append(self.sizes[: n + m], self.solved.duration)
        values = model.function.values(points)
        jacobian = dense_jacobian(model.function, points, self._scale, len(model.results))
        of_bounds = np.broadcast_to(
            np.eye(model.width, points.shape[1]), (count, model.width, points.shape[1])
        )
        of_limits = np.concatenate([of_bounds, jacobian[:, first:]], axis=1)[:, active]
        c_z = of_limits[:, :, columns] * sizes / self._limit_sizes[active, None]
        levels = np.where(sides > 0, self._upper, self._lower)[active]
        c = np.hstack([points[:, : model.width], values[:, first:]])[:, active] - levels
        jacobian = jacobian[:, :, columns] * sizes
        self._check_finite(points, jacobian)

        x, u = slice(n), slice(n, n + m)
        h_z = np.einsum("pr,prz->pz", weights, jacobian)
        multipliers = np.zeros((count, len(sides)))
        c_u_inverse = np.linalg.pinv(c_z[:, :, u])
        multipliers[:, active] = -np.einsum("pu,pua->pa", h_z[:, u], c_u_inverse)
        h_z += np.einsum("pa,paz->pz", multipliers[:, active], c_z)
        weights = np.hstack(
            [weights[:, :first], (multipliers / self._limit_sizes)[:, model.width :]]
        )
        h_zz = dense_hessian(model.function, points, self._scale, weights)[:, : n + m, : n + m]
        h_zz = h_zz * np.outer(sizes[:-1], sizes[:-1])
        self._check_finite(points, h_zz)

        rates_z = self._to_rates @ jacobian

        def by_x(derivatives: np.ndarray) -> np.ndarray:
            """Those along the last axis that are by x, and zeros for the integrals."""
            zeros = np.zeros((*derivatives.shape[:-1], len(self._nu)))
            return np.concatenate([derivatives[..., x], zeros], axis=-1)

        return Expansion(
            rates=values @ self._to_rates.T,
            A=by_x(rates_z),
            B=rates_z[:, :, u],
            h_x=by_x(h_z),
            h_u=h_z[:, u],
            h_tau=h_z[:, -1],
            h_xx=by_x(by_x(h_zz).mT),
            h_ux=by_x(h_zz[:, u]),
            h_uu=h_zz[:, u, u],
            c=c / self._limit_sizes[active],
            c_x=by_x(c_z),
            c_u_inverse=c_u_inverse,
            free=np.eye(m) - c_u_inverse @ c_z[:, :, u],
            multipliers=multipliers,
        )

    def _check_finite(self, points: np.ndarray, matrices: np.ndarray) -> None:
        if not (is_finite := np.isfinite(matrices).all(axis=(1, 2))).all():
            time = points[~is_finite, self.model.width][0]
            refuse(f"the model{self.model.numeric.place} has no derivatives at t = {time:.6g}")

    def coefficients(self, arc: Arc, tau: np.ndarray) -> Coefficients:
        """The matrices of the Riccati equation at these instants of an arc."""
        found = self.expansion(arc, tau)
        # A control on its bound stays there exactly, and not only to rounding.
        is_free = (arc.sides[self.n : self.n + self.m] == 0)[:, None]
        K_x = found.response(found.c_x, found.h_ux) * is_free
        K_lambda = found.response(0 * found.c_x, found.B.mT) * is_free
        cross = K_x.mT @ found.h_ux
        Q = found.h_xx - cross - cross.mT + K_x.mT @ found.h_uu @ K_x
        return Coefficients(found.A - found.B @ K_x, found.B @ K_lambda, Q, K_x, K_lambda)
