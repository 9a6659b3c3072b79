"""Call a program, or solve a set of equations, on any kind of number: plain, traced or dual."""

from collections.abc import Sequence

import numpy as np

from frpm.autodiff.differentiate import differentiate
from frpm.autodiff.graph import Program
from frpm.autodiff.implicit import Equations
from frpm.autodiff.kernels import interpreted
from frpm.autodiff.overrides import objects
from frpm.autodiff.rules import ADNumber, Scalar, apply, pick, select
from frpm.autodiff.tracing.tracer import Tracer, innermost_tape


@np.errstate(all="ignore")
def call_program(
    program: Program, variables: Sequence[Scalar], constants: Sequence[float] | np.ndarray = ()
) -> list[Scalar]:
    """The program's results. On traced numbers, this copies its steps into their graph."""
    inputs = {"variable": variables, "constant": constants}
    tape = innermost_tape(variables)
    values: list[Scalar] = []
    for name, operands, data in program.steps[: program.ends[0]]:
        arguments = [values[k] for k in operands]
        if name in inputs:
            values.append(inputs[name][data])
        elif name == "literal":
            values.append(float.fromhex(data))
        elif name == "pick" and tape is not None:  # it stays a pick, even at a fixed index
            values.append(pick(data, Tracer(tape, tape.node_of(arguments[0]))))
        elif name == "pick":
            values.append(pick(data, np.clip(np.nan_to_num(_real(arguments[0])), 0, len(data) - 1)))
        elif name == "select":
            values.append(select(*arguments))
        elif name == "root":
            values.append(root_of(data.equations, arguments)[data.position])
        else:
            values.append(apply(name, *arguments))
    return [values[k] for k in program.levels[0]]


def root_of(equations: Equations, operands: Sequence[Scalar]) -> list[Scalar]:
    """The unknowns, for the operands of a `root` step. They are NaN if no root is found."""
    if (tape := innermost_tape(operands)) is not None:
        nodes = equations.unknowns_in(tape, tuple(map(tape.node_of, operands)))
        return [Tracer(tape, node) for node in nodes]
    reals, first_parameter = real_parts(operands), 3 * equations.count
    root, parameters = equations.solve(reals[None]).root[0], operands[first_parameter:]
    if not any(isinstance(value, ADNumber) for value in parameters):
        return list(root)

    # The real part solves the equations already. With F_x fixed there, each Newton step in dual
    # arithmetic makes one more order of derivatives exact, and a hyper-dual number has two.
    derivatives = differentiate(equations.program, second=False)
    point = np.concatenate([root, reals[first_parameter:]])[None]
    jacobian = np.zeros((len(root), point.size))
    jacobian[derivatives.jacobian_pattern] = interpreted(derivatives.program, reals[:0])(point, 1)[
        0
    ]
    try:
        inverse = np.linalg.inv(jacobian[:, : len(root)])
    except np.linalg.LinAlgError:  # a multiple root has no derivative
        inverse = np.full((len(root), len(root)), np.nan)
    unknowns = objects(root)
    for _ in range(2):
        residual = call_program(equations.program, [*unknowns, *parameters])
        steps = objects(inverse) @ objects(residual)
        unknowns = objects([x - (d - np.nan_to_num(_real(d))) for x, d in zip(unknowns, steps)])
    return list(unknowns)


def real_parts(numbers: Sequence[Scalar]) -> np.ndarray:
    """The values of plain or dual numbers."""
    return np.array([_real(number) for number in numbers], dtype=float)


def _real(number: Scalar) -> float:
    return float(getattr(number, "real", number))
