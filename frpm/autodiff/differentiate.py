"""Forward-mode differentiation of a graph: the Jacobian, the Hessian and their sparsity.

This is dual arithmetic (`dual.py`) on nodes in place of numbers. For each variable xⱼ, every node v
gets a dual part, its tangent v̇ = ∂v/∂xⱼ, which is another node of the same graph:

    ẋⱼ = 1, and 0 for every other input or literal
    y = f(a, b)           gives   ẏ = f_a·ȧ + f_b·ḃ
    y = select(c, a, b)   gives   ẏ = select(c, ȧ, ḃ)

The tangent of result Fᵢ is the Jacobian entry Jᵢⱼ. The tangent of that node along xₖ is the ε₁ε₂
part of a hyper-dual number. With a weight wᵢ on each result, it gives the Hessian

    Hⱼₖ = Σᵢ wᵢ·∂Jᵢⱼ/∂xₖ,   for k ≤ j.

Sparsity follows with no further work. A node that does not depend on xⱼ has the tangent 0, and the
graph simplifies 0·a to 0 and a + 0 to a. An entry whose node ends as the literal 0 is thus zero at
every point and on every branch, and is left out of the pattern. All the tangents share the nodes
of the values and of the partials f_a and f_b, so each of those is evaluated once.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from frpm.autodiff.graph import Program
from frpm.autodiff.rules import STEEP_AT_EDGE, has_partials
from frpm.autodiff.tracing.tracer import Tape

# How many programs each cache of derivatives or of kernels keeps: those used most recently.
CACHED_MODELS = 128

Pattern = tuple[np.ndarray, np.ndarray]  # rows and columns of a sparse matrix's entries


@dataclass(frozen=True)
class Derivatives:
    """A program with three levels: values, Jacobian entries, and Hessian entries.

    The Hessian is that of the weighted sum of the values, and only its lower triangle is kept.
    """

    program: Program
    jacobian_pattern: Pattern
    hessian_pattern: Pattern


def as_pattern(entries: Sequence[tuple[int, int]]) -> Pattern:
    rows, columns = np.array(entries, dtype=np.int64).reshape(-1, 2).T
    return rows, columns


class _Tangents:
    """The tangents of a graph's nodes along one variable, each made when it is first needed.

    `partials` caches the node of each partial, by step and operand, for all the variables.
    """

    def __init__(self, tape: Tape, variable: int, partials: dict[tuple[int, int], int]) -> None:
        self.tape, self.bit, self.partials = tape, 1 << variable, partials
        self.tangents = {tape.input("variable", variable): tape.one}

    def of(self, node: int) -> int:
        for ancestor in self.tape.ancestors(node, self._is_known):
            self.tangents[ancestor] = self._chain(ancestor)
        return self.tangents.get(node, self.tape.zero)

    def _is_known(self, node: int) -> bool:
        return node in self.tangents or not self.tape.reach[node] & self.bit

    def _chain(self, node: int) -> int:
        """The tangent of a node, from those of its operands."""
        tape = self.tape
        name, operands, _ = tape.steps[node]
        tangents = [self.tangents.get(operand, tape.zero) for operand in operands]
        if name in ("multiply", "divide") and any(map(self._is_infinite, operands)):
            return tape.zero  # it stays infinite or zero, so exp(−∞/T) has the derivative 0
        if name == "select":
            return tape.apply("select", operands[0], *tangents[1:])
        if name in ("add", "subtract", "negative"):
            return tape.apply(name, *tangents)
        if (square := tape.under_squared_root(node)) is not None:
            return self.tangents.get(square, tape.zero)
        total = tape.zero
        if has_partials(name):
            for position, tangent in enumerate(tangents):
                if tangent != tape.zero:
                    partial = self._partial(node, position)
                    if name in STEEP_AT_EDGE:
                        partial = self._guarded(partial, tangent)
                    total = tape.apply("add", total, tape.apply("multiply", partial, tangent))
        return total

    def _is_infinite(self, node: int) -> bool:
        return math.isinf(self.tape.literals.get(node, 0.0))

    def _guarded(self, partial: int, tangent: int) -> int:
        """The partial, replaced by 0 where it is not finite and the operand's tangent is 0.

        So sqrt(max(x, 0)) has the derivative 0 for x < 0, and not ∞·0.
        """
        apply, zero = self.tape.apply, self.tape.zero
        finite_or_zero = apply("select", self.tape.is_finite(partial), partial, zero)
        return apply("select", apply("equal", tangent, zero), finite_or_zero, partial)

    def _partial(self, node: int, position: int) -> int:
        if (node, position) not in self.partials:
            self.partials[node, position] = self.tape.partial(node, position)
        return self.partials[node, position]


@lru_cache(maxsize=CACHED_MODELS)
def differentiate(values: Program, second: bool = True) -> Derivatives:
    """Add the Jacobian to a program of values, and the Hessian too if `second`."""
    tape = Tape()
    nodes = tape.load(values.steps)
    results = [nodes[k] for k in values.levels[0]]
    partials: dict[tuple[int, int], int] = {}
    variables = sorted({k for result in results for k in tape.variables_of(result)})
    along = {variable: _Tangents(tape, variable, partials) for variable in variables}

    jacobian = {
        (row, variable): entry
        for row, result in enumerate(results)
        for variable in tape.variables_of(result)
        if (entry := along[variable].of(result)) != tape.zero
    }
    hessian: dict[tuple[int, int], int] = {}
    for (row, variable), first in jacobian.items() if second else ():
        for other in tape.variables_of(first):
            if other <= variable and (entry := along[other].of(first)) != tape.zero:
                term = tape.apply("multiply", tape.input("weight", row), entry)
                total = hessian.get((variable, other), tape.zero)
                hessian[variable, other] = tape.apply("add", total, term)

    program = tape.program(results, list(jacobian.values()), list(hessian.values()))
    return Derivatives(program, as_pattern(list(jacobian)), as_pattern(list(hessian)))
