"""The second variation of an optimum's terminal cost and end conditions.

With the ends' point y, the terminal cost Φ and the active end conditions ψ = b(y) + I = 0, where I
is any integral, it is the quadratic form

    ½ δyᵀ (Φ + ν·b)_yy δy  +  δν·δψ  +  ½ ρ |δψ|²,      δψ = b_y δy + δI,

in the vector (δy, δI, δν). The last term changes nothing where δψ = 0. It keeps the Riccati
equation finite on the way to a fixed end, wherever the problem itself has no conjugate point.

Continuity between phases is no row of ψ: `neighbouring.py` substitutes it. All is in scaled units.
"""

import numpy as np

from frpm.autodiff.functions import dense_hessian, dense_jacobian
from frpm.guidance.linearization import Nominal
from frpm.model.ends_model import END, START, EndsLayout
from frpm.solution.radau import quadrature

ON_A_BOUND = 1e-6  # in its size: a time, a parameter or an initial state this near is held there
NO_EFFECT = (
    1e-12  # a condition whose scaled gradient is smaller than this limits nothing that moves
)


class EndConditions:
    """The form above.

    Attributes:
        cost: The size of the objective.
        sizes: Those of the entries of y.
        is_free: Which entries of y may change in flight.
        held_parameters: The free parameters that may not, since the model reads them on the way.
        integrals: For each phase, the matrix from its integrands to the scaled integrals I.
        integral_multipliers: The scaled ν of each of those.
    """

    def __init__(self, nominal: Nominal) -> None:
        self._nominal, model, ends = nominal, nominal.model, nominal.model.ends
        self.cost = nominal.sizes.stake or nominal.scaling.objective
        variables = [nominal.variable_sizes(phase.number)[None] for phase in model.phases]
        sizes = EndsLayout.pack(
            variables, nominal.sizes.natural.instants, nominal.scaling.parameters
        )
        self.sizes = np.where(sizes > 0, sizes, nominal.scaling.of_ends())
        self.is_free = self._free_entries()

        point, scale, count = nominal.ends_point, nominal.scaling.of_ends(), len(ends.results)
        own = nominal.sizes.size.end_constraints
        row_sizes = np.where(own > 0, own, nominal.scaling.end_constraints)
        multipliers, is_active = self._multipliers(row_sizes)
        weights = np.append(model.sign, multipliers)[None]
        self._hessian = dense_hessian(ends.function, point, scale, weights)[0]
        is_active[ends.continuity_constraints] = False
        gradients = dense_jacobian(ends.function, point, scale, count)[0, 1:] / row_sizes[:, None]

        summed = sorted(
            {row for terms in ends.integral_terms for _, row in terms if is_active[row]}
        )
        self.integral_multipliers = (multipliers * row_sizes / self.cost)[summed]
        self.integrals = []
        for phase, terms in zip(model.phases, ends.integral_terms):
            matrix = np.zeros((len(row_sizes), phase.first_path_result - len(phase.rates) - 1))
            for component, row in terms:
                matrix[row, component] = 1 / row_sizes[row]
            self.integrals.append(matrix[summed])
        by_integral = np.eye(len(row_sizes))[:, summed]
        self._rows = list(np.hstack([gradients * self.sizes, by_integral])[is_active])

    def _free_entries(self) -> np.ndarray:
        nominal, model = self._nominal, self._nominal.model
        layout, parameters = model.ends.layout, model.parameters
        lower, upper = np.zeros((2, len(self.sizes)))  # so the controls at the ends are held
        for phase, facts in zip(model.phases, model.end_facts):
            first, last = (
                layout.variables(phase.number, side)[: phase.states.size] for side in (START, END)
            )
            lower[last], upper[last] = -np.inf, np.inf
            if phase.number:
                lower[first], upper[first] = (bound[: len(first)] for bound in facts.bounds[START])
        later = slice(layout.first_instant + 1, layout.first_parameter)
        lower[later], upper[later] = model.timeline.lower[1:], model.timeline.upper[1:]
        lower[later.stop :], upper[later.stop :] = parameters.lower, parameters.upper
        point, margin = nominal.ends_point[0], ON_A_BOUND * self.sizes
        is_free = (point > lower + margin) & (point < upper - margin)

        is_read = np.zeros(parameters.free.size, dtype=bool)
        for phase in model.phases:
            read = np.array(phase.traced.reads(sum(phase.results, ())), dtype=int)
            is_read[read[read > phase.width] - phase.width - 1] = True
        is_held = is_read & is_free[later.stop :]
        self.held_parameters = [
            n for n, part in parameters.free.slices.items() if is_held[part].any()
        ]
        is_free[later.stop :] &= ~is_read
        return is_free

    def _multipliers(self, row_sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each end condition's multiplier, and whether it is active: that outweighs its slack."""
        nominal, ends = self._nominal, self._nominal.model.ends
        values, trajectory = ends.function.values(nominal.ends_point)[0, 1:], nominal.trajectory
        for phase, solved, terms in zip(ends.phases, trajectory.phases, ends.integral_terms):
            if terms:
                points = nominal.points(phase.number, solved.grid.fractions[solved.grid.nodes])
                integrands = phase.function.values(points)[:, len(phase.rates) + 1 :]
                for component, k in terms:
                    values[k] += (
                        solved.duration * quadrature(solved.grid) @ integrands[:, component]
                    )
        multipliers, is_active = np.zeros(len(values)), np.zeros(len(values), dtype=bool)
        for k, (row, value, size) in enumerate(zip(ends.scalar_constraints, values, row_sizes)):
            owner = (
                trajectory if row.quantity.phase is None else trajectory.phases[row.quantity.phase]
            )
            multiplier = np.ravel(owner.multiplier[row.quantity.name])[row.component]
            slack = row.upper - value if multiplier > 0 else value - row.lower
            if row.lower == row.upper or abs(multiplier) * size / self.cost > slack / size:
                multipliers[k], is_active[k] = multiplier, True
        return multipliers, is_active

    def add_final_limit(self, number: int, limit: int, multiplier: float) -> None:
        """Add a bound or a path constraint (`arcs.py`) that is active at the end of a phase."""
        nominal, phase = self._nominal, self._nominal.model.phases[number]
        layout = nominal.model.ends.layout
        entries = np.r_[layout.point(number, END), layout.first_parameter : len(self.sizes)]
        gradient = np.zeros(len(self.sizes))
        if limit < phase.width:
            gradient[entries[limit]] = 1.0
        else:
            point, scale = (
                nominal.ends_point[:, entries],
                nominal.scaling.of_point(nominal.model, number),
            )
            result = phase.first_path_result + limit - phase.width
            weights = multiplier * np.eye(len(phase.results))[[result]]
            jacobian = dense_jacobian(phase.function, point, scale, len(phase.results))
            gradient[entries] = jacobian[0, result]
            self._hessian[np.ix_(entries, entries)] += dense_hessian(
                phase.function, point, scale, weights
            )[0]
        self._rows.append(np.pad(gradient * self.sizes, (0, len(self.integral_multipliers))))

    def quadratic_form(self, penalty: float) -> np.ndarray:
        """Its matrix, for ρ = `penalty`. The entries of y that are held have rows of zeros."""
        integrals = len(self.integral_multipliers)
        is_free = np.pad(self.is_free, (0, integrals), constant_values=True)
        rows = np.reshape(self._rows, (-1, len(is_free))) * is_free
        lengths = np.linalg.norm(rows, axis=1)
        rows = rows[lengths > NO_EFFECT] / lengths[lengths > NO_EFFECT, None]
        scaled = np.where(np.outer(self.is_free, self.is_free), self._hessian, 0.0)
        scaled = np.pad(scaled * np.outer(self.sizes, self.sizes) / self.cost, (0, integrals))
        return np.block(
            [[scaled + penalty * rows.T @ rows, rows.T], [rows, np.zeros((len(rows),) * 2)]]
        )
