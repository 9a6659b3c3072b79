"""Pontryagin's boundary value problem, derived from a traced model of one phase.

The optimal control problem, in which no inequality is active, is

    minimize    φ(x(t0), x(tf), t0, tf, p) + ∫ L dt
    subject to  ẋ = f(x, u, t, p),    c(x, u, t, p) = 0,    e(x(t0), x(tf), t0, tf, p) + ∫ g dt = 0.

To maximize, φ and L change sign. With the costates λ, the multipliers μ(t) of the path equalities
and the constant multipliers nu of the endpoint and integral equalities, let

    H = L + λ·f + μ·c + nu·g,    Φ = φ + nu·e,    w = (u, μ).

Subscripts are partial derivatives. The differential equations are

    ẋ = H_λ,    λ̇ = -H_x,    ẇ = -H_ww⁻¹ (H_wx ẋ + H_wλ λ̇ + H_wt).

The last is the time derivative of H_w = 0, which holds both stationarity in u and c = 0. So no
control law is solved for: H_w = 0 is imposed at t0, and the integration keeps it. The other
conditions are the problem's own equalities, and transversality:

    λ(tf) = Φ_x(tf)
    Aᵀ (λ(t0) + Φ_x(t0),  Φ_p + ∫ H_p dt,  Φ_t0 - H(t0),  Φ_tf + H(tf)) = 0.

The vector in brackets is the gradient of the augmented cost in (x(t0), p, t0, tf). A is the
`matrix` of `bvp.Unknowns`, so only the directions in which those values are free remain.

In the terms of `bvp.py`:

    states y         x, λ, w, ∫L, ∫g, ∫H_p
    static values    p, nu, t0, tf
    unknowns θ       the model's own, λ(t0), w(t0), nu
"""

from collections.abc import Iterable

import numpy as np

from frpm.autodiff.arrays import wrap
from frpm.autodiff.differentiate import differentiate
from frpm.autodiff.graph import Program, replay
from frpm.autodiff.overrides import objects
from frpm.autodiff.tracing.tracer import Tape, Tracer
from frpm.correction.bvp import BoundaryValueProblem, read_unknowns
from frpm.integration.motion import EquationsOfMotion
from frpm.model.ends_model import END, START
from frpm.model.fields import Layout, component_names
from frpm.model.model import Model

# The equations are built by arithmetic on arrays of `Tracer`s, which records it on a `Tape`.
Symbols = Iterable[Tracer | float]


def _variables(tape: Tape, count: int) -> np.ndarray:
    """The arguments of a new program."""
    return objects(tape.inputs("variable", count))


def _call(tape: Tape, program: Program, arguments: Symbols, level: int = 0) -> np.ndarray:
    """Record a call of a program. Level 0 has its results, and level 1 its Jacobian's entries."""
    nodes = replay(tape, program, {"variable": [tape.node_of(value) for value in arguments]})
    return objects([Tracer(tape, nodes[k]) for k in program.levels[level]])


def _jacobian(tape: Tape, program: Program, arguments: Symbols) -> np.ndarray:
    """Record the dense Jacobian of a program, (results, arguments)."""
    derivatives, arguments = differentiate(program, second=False), list(arguments)
    matrix = np.full((len(program.levels[0]), len(arguments)), 0.0, dtype=object)
    matrix[derivatives.jacobian_pattern] = _call(tape, derivatives.program, arguments, level=1)
    return matrix


def _solve(tape: Tape, matrix: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Record the solution of a linear system, some of whose entries may be plain numbers."""
    traced = (
        objects([Tracer(tape, tape.node_of(value)) for value in array.flat]).reshape(array.shape)
        for array in (matrix, right)
    )
    return objects(np.linalg.solve(*map(wrap, traced)))


def _program(tape: Tape, results: Symbols) -> Program:
    return tape.program([tape.node_of(result) for result in results])


class PontryaginProblem:
    """The necessary conditions of a model, as programs of a *point* (y, t, p, nu).

    Attributes:
        parts: The slice of a point that holds each of x, λ, w, cost (∫L), g (∫g), H_p (∫H_p), t,
            p and nu.
        state_count, point_size: The lengths of y and of a point.
        controls: The indices, among the phase's variables, of the controls that are not fixed.
        equalities: The path constraints c.
        hamiltonian, stationarity: The programs of H and of H_w.
    """

    def __init__(self, model: Model) -> None:
        self.model, self.unknowns = model, read_unknowns(model)
        self.phase = phase = model.phases[0]
        self.controls = [k for k in phase.algebraic.tolist() if phase.lower[k] < phase.upper[k]]
        self.equalities = [path for path in phase.path_constraints if path.lower == path.upper]
        counts = {
            "x": phase.states.size,
            "λ": phase.states.size,
            "w": len(self.controls) + len(self.equalities),
            "cost": 1,
            "g": phase.first_path_result - phase.states.size - 1,
            "H_p": model.parameters.free.size,
            "t": 1,
            "p": model.parameters.free.size,
            "nu": len(self.unknowns.conditions),
        }
        layout = Layout({name: (count,) for name, count in counts.items()}, "part")
        self.parts, self.point_size = layout.slices, layout.size
        self.state_count = self.parts["t"].start
        # For each endpoint equality, the component of g whose integral it holds, or None.
        integrand_of = {number: k for k, number in model.ends.integral_terms[0]}
        self._integrand_of = [integrand_of.get(number) for number in self.unknowns.conditions]

        self.hamiltonian, self._integrands = self._hamiltonian_and_integrands()
        tape = Tape()
        (gradient,) = _jacobian(tape, self.hamiltonian, _variables(tape, self.point_size))
        self.stationarity = _program(tape, gradient[self.parts["w"]])

    def model_variables(self, y: np.ndarray) -> np.ndarray:
        """The phase's states and controls, from y or a point along the last axis."""
        values = np.empty((*y.shape[:-1], self.phase.width), dtype=y.dtype)
        values[...] = self.phase.lower  # the value of a control that its bounds fix
        values[..., : self.phase.states.size] = y[..., self.parts["x"]]
        values[..., self.controls] = y[..., self.parts["w"]][..., : len(self.controls)]
        return values

    def hessian(self) -> Program:
        """The program of H_ww, row by row."""
        tape = Tape()
        jacobian = _jacobian(tape, self.stationarity, _variables(tape, self.point_size))
        return _program(tape, jacobian[:, self.parts["w"]].ravel())

    def boundary_value_problem(self, state_scales: np.ndarray) -> BoundaryValueProblem:
        """The problem to shoot, with these scales of y. Those of its conditions are left open."""
        offset, matrix = self._inputs()
        labels = self._state_labels()[self.parts["λ"].start : self.parts["w"].stop]
        constraints = [self.model.ends.scalar_constraints[k] for k in self.unknowns.conditions]
        labels += [f"the multiplier of {constraint.label}" for constraint in constraints]
        return BoundaryValueProblem(
            motion=self._motion(),
            conditions=self._conditions(),
            offset=offset,
            matrix=matrix,
            names=(*self.unknowns.names, *labels),
            state_scales=state_scales,
            condition_scales=np.full(matrix.shape[1], np.nan),
        )

    def _hamiltonian_and_integrands(self) -> tuple[Program, Program]:
        """The programs of H, and of (L, g) with the user's sign of L."""
        tape, phase, parts = Tape(), self.phase, self.parts
        point = _variables(tape, self.point_size)
        n, first_path = phase.states.size, phase.first_path_result
        program = phase.traced.program(
            [*phase.results[:first_path], *(path.expression for path in self.equalities)]
        )
        assert program is not None
        arguments = [*self.model_variables(point), *point[parts["t"]], *point[parts["p"]]]
        results = _call(tape, program, arguments)
        f, running_cost, g = results[:n], results[n], results[n + 1 : first_path]

        hamiltonian = self.model.sign * running_cost + point[parts["λ"]] @ f
        multipliers = point[parts["w"]][len(self.controls) :]
        for mu, value, path in zip(multipliers, results[first_path:], self.equalities):
            hamiltonian += mu * (value - path.lower)
        for nu, k in zip(point[parts["nu"]], self._integrand_of):
            hamiltonian += 0.0 if k is None else nu * g[k]
        return _program(tape, [hamiltonian]), _program(tape, [running_cost, *g])

    def _motion(self) -> EquationsOfMotion:
        """The differential equations of y."""
        tape, parts = Tape(), self.parts
        point = _variables(tape, self.point_size)
        (gradient,) = _jacobian(tape, self.hamiltonian, point)
        rates = np.zeros(self.point_size, dtype=object)
        rates[parts["x"]], rates[parts["λ"]] = gradient[parts["λ"]], -gradient[parts["x"]]
        rates[parts["cost"].start : parts["g"].stop] = _call(tape, self._integrands, point)
        rates[parts["H_p"]], rates[parts["t"]] = gradient[parts["p"]], 1.0
        if self.stationarity.levels[0]:
            # ẇ is still zero in `rates`, so the product is H_wx ẋ + H_wλ λ̇ + H_wt.
            jacobian = _jacobian(tape, self.stationarity, point)
            rates[parts["w"]] = -_solve(tape, jacobian[:, parts["w"]], jacobian @ rates)
        return EquationsOfMotion(
            _program(tape, rates[: self.state_count]),
            self.model.parameters.constant_values,
            self._state_labels(),
            self.point_size - parts["t"].stop,
        )

    def _state_labels(self) -> list[str]:
        """A name for each entry of y, for the message of an integration that fails."""
        states = component_names(self.phase.states)
        variables = component_names(self.phase.numeric.layout)
        labels = [f"state {name!r}" for name in states]
        labels += [f"the costate of {name!r}" for name in states]
        labels += [f"control {variables[k]!r}" for k in self.controls]
        labels += [f"the multiplier of {path.label}" for path in self.equalities]
        return labels + ["an integral"] * (self.state_count - len(labels))

    def _inputs(self) -> tuple[np.ndarray, np.ndarray]:
        """The offset and the matrix that give the inputs (y(t0), p, nu, t0, tf) from θ."""
        parts, unknowns = self.parts, self.unknowns
        index = np.arange(self.point_size + 1)
        p, nu = index[parts["p"]] - 1, index[parts["nu"]] - 1  # the inputs have no t before them
        models_own = np.r_[index[parts["x"]], p, index[-2:]]
        added = np.r_[index[parts["λ"]], index[parts["w"]], nu]
        offset, matrix = np.zeros(len(index)), np.zeros((len(index), len(unknowns.indices)))
        offset[models_own], matrix[models_own] = unknowns.offset, unknowns.matrix
        return offset, np.hstack([matrix, np.eye(len(index))[:, added]])

    def _conditions(self) -> Program:
        """The problem's equalities, transversality, and H_w(t0), from y(tf) and the inputs."""
        tape, parts, n, ends = Tape(), self.parts, self.state_count, self.model.ends
        variables = _variables(tape, n + self.point_size + 1)
        p_and_nu, (t0, tf) = variables[2 * n : -2], variables[-2:]
        initial = np.array([*variables[n : 2 * n], t0, *p_and_nu], dtype=object)
        final = np.array([*variables[:n], tf, *p_and_nu], dtype=object)

        constraints = [ends.scalar_constraints[number] for number in self.unknowns.conditions]
        phi_and_e = ends.traced.program([ends.cost, *(each.expression for each in constraints)])
        assert phi_and_e is not None
        at_ends = [*self.model_variables(initial), *self.model_variables(final), t0, tf]
        at_ends += list(initial[parts["p"]])
        e = _call(tape, phi_and_e, at_ends)[1:]
        equalities = [
            value - constraint.lower + (0.0 if k is None else final[parts["g"]][k])
            for value, constraint, k in zip(e, constraints, self._integrand_of)
        ]

        weights = np.array([self.model.sign, *initial[parts["nu"]]], dtype=object)
        d_phi = weights @ _jacobian(tape, phi_and_e, at_ends)  # the gradient of Φ
        d_phi_x0 = d_phi[ends.layout.variables(0, START)][parts["x"]]
        d_phi_xf = d_phi[ends.layout.variables(0, END)][parts["x"]]
        (initial_hamiltonian,) = _call(tape, self.hamiltonian, initial)
        (final_hamiltonian,) = _call(tape, self.hamiltonian, final)
        cost_gradient = [
            *(initial[parts["λ"]] + d_phi_x0),
            *(final[parts["H_p"]] + d_phi[ends.layout.first_parameter :]),
            d_phi[ends.layout.instant(0, START)] - initial_hamiltonian,
            d_phi[ends.layout.instant(0, END)] + final_hamiltonian,
        ]
        return _program(
            tape,
            [
                *equalities,
                *(final[parts["λ"]] - d_phi_xf),
                *(np.array(cost_gradient, dtype=object) @ self.unknowns.matrix),
                *_call(tape, self.stationarity, initial),
            ],
        )
