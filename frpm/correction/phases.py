"""The equations of motion of a model's phases, which run side by side as one system.

Phase k lasts from the instant a_k to the instant b_k. With the same τ from 0 to 1 in every phase,

    dx_k/dτ = (b_k - a_k)·f_k(x_k, a_k + τ·(b_k - a_k), p)

So a problem of several phases is a two-point boundary value problem too. Its states y are those of
each phase in turn, and then each phase's integrals. Its parameters are p and then the instants, and
its own time runs from 0 to 1. A state that continues into a phase has an unknown initial value
there, and continuity, with any jump, is one more condition. This is multiple shooting with a break
between the phases.

A lone phase keeps its own time, and has no instants among its parameters.
"""

from contextlib import suppress
from itertools import pairwise

import numpy as np

from frpm.autodiff.functions import Batch
from frpm.autodiff.graph import Graph, Program, replay
from frpm.correction.propagator import ErrorControl, Propagator
from frpm.integration.motion import EquationsOfMotion, typical_sizes
from frpm.integration.ode import IntegrationFailure
from frpm.integration.right_hand_sides import in_normalized_time, in_physical_time
from frpm.model.model import Model
from frpm.solution.propagation import carried_over

GUESS_TOLERANCE = 1e-13  # of the propagation that gives each later phase its first state


class PhaseLayout:
    """Where each phase is in y, and where the model's inputs are in z (`bvp.py`).

    The model's *inputs* are each phase's initial variables, the free parameters and the instants.

    Attributes:
        states, integrals: By phase, its slice of y.
        state_count, size: The number of the model's states, and the length of y.
        inputs: The place in z of each of the model's inputs.
        fixed: z with every one of those at zero.
    """

    def __init__(self, model: Model) -> None:
        widths = [phase.width for phase in model.phases]
        counts = [phase.first_path_result - len(phase.rates) - 1 for phase in model.phases]
        parts = [slice(a, b) for a, b in pairwise(np.cumsum([0, *widths, *counts]).tolist())]
        self.states, self.integrals = parts[: len(widths)], parts[len(widths) :]
        self.state_count, self.size = sum(widths), parts[-1].stop
        static = model.parameters.free.size + len(widths) + 1
        self.inputs = np.r_[: self.state_count, self.size : self.size + static]
        self.fixed = np.r_[np.zeros(self.size + static), [0.0, 1.0] if len(widths) > 1 else []]


def phase_motion(model: Model, number: int) -> EquationsOfMotion:
    """f of one phase with no controls: the states' rates, and then the integrands."""
    phase, constants = model.phases[number], model.parameters.constant_values
    state_count, parameter_count = len(phase.rates), model.parameters.free.size
    integrands = slice(state_count + 1, phase.first_path_result)  # after the running cost
    expressions = [*phase.rates, *phase.results[integrands]]
    labels = phase.integrated_labels + [
        f"the integral of {label}" for label in phase.result_labels[integrands]
    ]
    # The model's functions take (y, t, p) without the integrals.
    time = len(expressions)
    arguments = [*range(state_count), *range(time, time + 1 + parameter_count)]
    program = phase.traced.program(expressions)
    if program is None:
        evaluate = phase.traced.evaluator(expressions, nearby=True)
        return EquationsOfMotion(
            lambda points: evaluate(points[:, arguments]), constants, labels, parameter_count
        )
    graph = Graph()
    nodes = replay(graph, program, {"variable": [graph.input("variable", k) for k in arguments]})
    rates = graph.program([nodes[k] for k in program.levels[0]])
    return EquationsOfMotion(rates, constants, labels, parameter_count)


def equations_of_motion(model: Model) -> EquationsOfMotion:
    """Those of all the phases together."""
    motions = [phase_motion(model, phase.number) for phase in model.phases]
    if len(motions) == 1:
        return motions[0]
    layout, free = PhaseLayout(model), model.parameters.free.size
    size, labels, spans = layout.size, dict[int, str](), dict[int, tuple[int, int]]()
    rows, arguments = [], []  # by phase, the places of its y, and of its [y, τ, p, a, b]
    for k, motion in enumerate(motions):
        own, span = np.r_[layout.states[k], layout.integrals[k]], (model.timeline.starts[k], k + 1)
        rows.append(own)
        arguments.append(np.r_[own, size : size + 1 + free, size + 1 + free + np.array(span)])
        labels |= dict(zip(own.tolist(), motion.labels))
        spans |= dict.fromkeys(own.tolist(), (free + span[0], free + span[1]))
    return EquationsOfMotion(
        _side_by_side(motions, rows, arguments),
        model.parameters.constant_values,
        [labels[k] for k in range(size)],
        free + len(motions) + 1,
        spans=[spans[k] for k in range(size)],
    )


def _side_by_side(
    motions: list[EquationsOfMotion], rows: list[np.ndarray], arguments: list[np.ndarray]
) -> Program | Batch:
    """dy/dτ: a program if every phase is traced, and else a Python function."""
    order = np.argsort(np.concatenate(rows))

    def untraced(points: np.ndarray) -> np.ndarray:
        rates = []
        for motion, places in zip(motions, arguments):
            physical, duration = in_physical_time(points[:, places], len(motion.labels))
            rates.append(duration * motion(physical))
        return np.hstack(rates)[:, order]

    graph, results = Graph(), []
    for motion, places in zip(motions, arguments):
        if not isinstance(motion.rates, Program):
            return untraced
        program = in_normalized_time(motion.rates, len(motion.labels), len(places) - 2)
        point = [graph.input("variable", k) for k in places.tolist()]
        nodes = replay(graph, program, {"variable": point})
        results += [nodes[k] for k in program.levels[0]]
    return graph.program([results[k] for k in order])


@np.errstate(all="ignore")
def with_continuity(model: Model, inputs: np.ndarray, kept: np.ndarray) -> np.ndarray:
    """The model's inputs, with each continued state taken from the propagation before it.

    A state that is `kept` stays as it is, and so does one whose earlier phase cannot be propagated.
    """
    layout, inputs = PhaseLayout(model), inputs.copy()
    free, instants = np.split(inputs[layout.state_count :], [model.parameters.free.size])
    ends = [np.tile(inputs[part], (2, 1)) for part in layout.states]
    arrived: set[int | None] = set()
    for phase, part in zip(model.phases, layout.states):
        k = phase.number
        if phase.numeric.previous in arrived:
            first = carried_over(model, k, ends, instants, free)
            ends[k][0] = inputs[part] = np.where(kept[part], inputs[part], first)
        if any(later.numeric.previous == k for later in model.phases):
            motion, static = phase_motion(model, k), np.r_[free, model.timeline.span(k, instants)]
            start = np.pad(inputs[part], (0, len(motion.labels) - phase.width))
            control = ErrorControl(GUESS_TOLERANCE, typical_sizes(start))
            with suppress(IntegrationFailure):
                propagator = Propagator(motion, np.array([0.0, 1.0]))
                ends[k][1] = propagator.integrate(start[None], static, control).final[: phase.width]
                arrived.add(k)
    return inputs
