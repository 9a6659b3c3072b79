"""The `root` step: one unknown of the x that solves n equations F(x, a) = 0.

The step's operands are the guess, the lower bounds and the upper bounds, n of each, and then the
parameters a. Its data is an `Unknown`, which holds the program of F. The iteration (`newton.py`) is
no part of the graph, so it adds no comparison or select to it. Where it fails, the value is NaN.

By the implicit function theorem, F_x·dx + F_a·da = 0, so the step's partial derivatives are

    ∂x/∂a = -F_x⁻¹·F_a,   at the root,

and zero for the guess and the bounds. They are nodes of the same graph that read the root itself,
as the derivative of exp reads its result. So differentiating them gives every higher order.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from frpm.autodiff.differentiate import CACHED_MODELS, differentiate
from frpm.autodiff.graph import Graph, Operation, Program, replay
from frpm.autodiff.overrides import OVERRIDES, objects
from frpm.autodiff.rules import RULES, Scalar, select
from frpm.autodiff.tracing.tracer import Tape, Tracer
from frpm.forks import cached_property

# An operand's rounding error is passed on by the step's derivative only while that stays below this
# fraction of 1 + |result|. Beyond it, as at a pole, the bound would let any value pass for zero.
MAX_LINEAR_ERROR = 1e-3
_LINEAR = ("add", "subtract", "negative", "multiply")


class Iteration(NamedTuple):
    """How Newton's method ended, with a row or an entry for each point."""

    root: np.ndarray  # NaN where there is none
    last: np.ndarray
    status: np.ndarray
    iterations: np.ndarray


class CompiledNewton(NamedTuple):
    """What calls Newton's method on one set of equations, for as long as this object lives."""

    address: int
    settings: np.ndarray  # its `constants`
    code: object  # the equations' kernel, whose address is among the settings


@dataclass(frozen=True)
class Equations:
    """The program of F, whose variables are x and then a, with the options of the iteration."""

    program: Program
    max_iterations: int
    tol: float  # a ‖F‖ that counts as zero, if the iteration cannot bring it down to rounding

    @property
    def count(self) -> int:
        """n, the number of equations and of unknowns."""
        return len(self.program.levels[0])

    @cached_property
    def compiled(self) -> CompiledNewton:
        return _compile(self)

    def solve(self, operands: np.ndarray) -> Iteration:
        """Iterate at many points. `operands` has a row for each."""
        from frpm.autodiff.newton import newton_loop

        points, n = np.array(operands, dtype=float, order="C"), self.count
        out = np.empty((len(points), 2 * n + 2))
        newton_loop()(points, self.compiled.settings, points, out, 0)
        return Iteration(out[:, :n], out[:, n : 2 * n], out[:, -2], out[:, -1])

    def unknowns_in(self, graph: Graph, operands: tuple[int, ...]) -> list[int]:
        """The nodes of all n unknowns."""
        steps = (Operation("root", operands, Unknown(self, k)) for k in range(self.count))
        return [graph.insert(step) for step in steps]

    def at_the_root(self, graph: Graph, operands: tuple[int, ...], program: Program) -> list[int]:
        """Copy a program of (x, a) into the graph, at the root. Returns the node of each step."""
        arguments = [*self.unknowns_in(graph, operands), *operands[3 * self.count :]]
        return replay(graph, program, {"variable": arguments})

    def __reduce__(self) -> tuple[object, ...]:
        return Equations, (self.program, self.max_iterations, self.tol)  # without the machine code


class Unknown(NamedTuple):
    """The data of a `root` step: its equations, and which of their unknowns it gives."""

    equations: Equations
    position: int

    def evaluate(self, operands: Sequence[float | np.ndarray]) -> float | np.ndarray:
        """The step's value, on floats or on arrays of them."""
        points = np.stack(np.broadcast_arrays(*operands), axis=-1)
        roots = self.equations.solve(points.reshape(-1, len(operands))).root
        return roots[:, self.position].reshape(points.shape[:-1])[()]

    def partial(self, tape: Tape, operands: tuple[int, ...], position: int) -> int:
        """The node of the step's partial derivative by an operand that depends on a variable."""
        if position < 3 * self.equations.count:
            return tape.zero
        if (key := (self.equations, operands)) not in tape.root_partials:
            tape.root_partials[key] = _partials(tape, *key)
        return tape.root_partials[key][position][self.position]


@np.errstate(all="ignore")
def _partials(tape: Tape, equations: Equations, operands: tuple[int, ...]) -> dict[int, list[int]]:
    """The nodes of -F_x⁻¹·F_a: a column for each parameter that varies, by operand."""
    n, derivatives = equations.count, differentiate(equations.program, second=False)
    nodes = equations.at_the_root(tape, operands, derivatives.program)
    # Literals stay plain numbers, so that the elimination passes over the zeros.
    jacobian = np.empty((n, len(operands) - 2 * n), dtype=object)
    jacobian.fill(np.float64(0.0))
    for row, column, step in zip(*derivatives.jacobian_pattern, derivatives.program.levels[1]):
        literal = tape.literals.get(nodes[step])
        jacobian[row, column] = (
            Tracer(tape, nodes[step]) if literal is None else np.float64(literal)
        )
    jacobian[0, 0] = Tracer(tape, tape.node_of(jacobian[0, 0]))  # a singular F_x must not raise
    varying = [k for k in range(3 * n, len(operands)) if tape.reach[operands[k]]]
    by_parameters = jacobian[:, [k - 2 * n for k in varying]]
    columns = objects(OVERRIDES[np.linalg.solve](jacobian[:, :n], -by_parameters)).T
    return {k: list(map(tape.node_of, column)) for k, column in zip(varying, columns)}


@lru_cache(maxsize=CACHED_MODELS)
def _compile(equations: Equations) -> CompiledNewton:
    from frpm.autodiff.emit import compile_loop
    from frpm.autodiff.newton import newton_loop
    from frpm.jit.loops import address_of

    code = compile_loop(_newton_program(equations))
    settings = np.array([code.address, equations.count, equations.max_iterations, equations.tol])
    return CompiledNewton(address_of(newton_loop()), settings, code)


def _newton_program(equations: Equations) -> Program:
    """The program of F, E and the rows of F_x. Its variables are x, and its constants a."""
    n, graph = equations.count, Graph()
    width = max((s.data + 1 for s in equations.program.steps if s.name == "variable"), default=0)
    inputs = [graph.input("variable", k) for k in range(n)]
    inputs += [graph.input("constant", k) for k in range(width - n)]
    nodes = replay(graph, equations.program, {"variable": inputs})
    in_x = graph.program([nodes[k] for k in equations.program.levels[0]])

    tape, derivatives = Tape(), differentiate(in_x, second=False)
    program = derivatives.program
    nodes = tape.load(program.steps)
    values, entries = ([nodes[k] for k in level] for level in program.levels[:2])
    jacobian = np.full((n, n), tape.zero)
    jacobian[derivatives.jacobian_pattern] = entries
    errors = _rounding_errors(tape, nodes[: program.ends[0]])
    bounds = [tape.node_of(errors[node]) for node in values]
    return tape.program([*values, *bounds, *jacobian.ravel().tolist()])


def _rounding_errors(tape: Tape, nodes: Sequence[int]) -> dict[int, Scalar]:
    """A running error bound: rounding, of x too, changes each node y by at most about ε·E(y).

        E(x) = |x|,      y = f(a, b)  gives  E(y) = |y| + |f_a|·E(a) + |f_b|·E(b)

    What does not depend on x is the same at every iterate, and so counts as exact.
    """
    errors: dict[int, Scalar] = {}
    for node in nodes:
        name, operands, _ = tape.steps[node]
        if not tape.reach[node] or name == "pick":
            errors[node] = 0.0
        elif name == "select":
            errors[node] = select(Tracer(tape, operands[0]), *(errors[k] for k in operands[1:]))
        elif name in RULES and not RULES[name].partials:
            errors[node] = 0.0
        else:
            errors[node] = size = abs(Tracer(tape, node))
            for position, operand in enumerate(operands):
                if tape.reach[operand]:
                    term = abs(Tracer(tape, tape.partial(node, position))) * errors[operand]
                    if name not in _LINEAR and (name, position) != ("divide", 0):
                        limit = MAX_LINEAR_ERROR / float(np.finfo(float).eps) * (1 + size)
                        term = select(term < limit, term, 0.0)
                    errors[node] = errors[node] + term
    return errors
