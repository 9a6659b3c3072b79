"""A phase's functions along a trajectory, with their derivatives as dense matrices."""

from typing import NamedTuple

import numpy as np

from frpm.autodiff.functions import dense_jacobian
from frpm.autodiff.kernels import interpreted
from frpm.forks import cached_property
from frpm.model.constraints import slot_expressions
from frpm.model.ends_model import END, EndsLayout
from frpm.model.model import Model
from frpm.scaling.rules import choose_scaling
from frpm.solution.data import SolutionData
from frpm.solution.sizes import SolutionSizes, solution_sizes


class Continuation(NamedTuple):
    """How the states at a phase's start depend on the end of the phase before."""

    continued: np.ndarray  # which of them continue
    jacobian: np.ndarray  # by the ends' point, with any jump; a zero row for each of the others


class Nominal:
    """A solution with its model: the trajectory about which a law is linear."""

    def __init__(self, solution: SolutionData, model: Model) -> None:
        self.solution, self.model, self.trajectory = solution, model, solution.trajectory
        self.scaling = solution.scaling or choose_scaling(model)

    @cached_property
    def sizes(self) -> SolutionSizes:
        return solution_sizes(self.model, self.scaling, self.trajectory, self.solution.objective)

    def variable_sizes(self, number: int) -> np.ndarray:
        """The typical change in each of a phase's variables."""
        natural = self.sizes.natural.variables[number]
        return np.where(natural > 0, natural, self.scaling.variables[number])

    def points(self, number: int, tau: np.ndarray) -> np.ndarray:
        """The arguments of a phase's functions at these fractions of it."""
        values = self.trajectory.phases[number].at(tau)
        return self.trajectory.points(self.model, number, values, tau)

    def jacobians(self, number: int, tau: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A = ∂f/∂x and B = ∂f/∂u at these fractions of a phase, in the model's units."""
        phase, scale = self.model.phases[number], self.scaling.of_point(self.model, number)
        rates = phase.traced.function(slot_expressions(phase.dynamics.indices), "dual", interpreted)
        n, m = phase.states.size, phase.controls.size
        jacobian = dense_jacobian(rates, self.points(number, tau), scale, n)
        return jacobian[:, :, :n], jacobian[:, :, n : n + m]

    @cached_property
    def ends_point(self) -> np.ndarray:
        """The arguments of the ends' functions, as one row."""
        trajectory = self.trajectory
        values = [phase.values for phase in trajectory.phases]
        free = trajectory.free_parameters(self.model)
        return EndsLayout.pack(values, trajectory.instants, free)[None]

    def after_jumps(self, source: int, target: int | None) -> np.ndarray:
        """The Jacobian, by the ends' point, of a phase's final states after the jumps to `target`.

        A target of None is the end of the problem.
        """
        ends, count = self.model.ends, self.model.phases[source].states.size
        jacobian = np.eye(ends.traced.width)[ends.layout.variables(source, END)[:count]]
        for jump in ends.jumps.get(target, []):
            function = ends.traced.function(slot_expressions(jump.indices), "dual", interpreted)
            jacobian += dense_jacobian(function, self.ends_point, self.scaling.of_ends(), count)[0]
        return jacobian

    def continuation(self, number: int) -> Continuation:
        """That of a phase which has one before it."""
        phase = self.model.phases[number]
        assert phase.numeric.previous is not None
        before = self.model.phases[phase.numeric.previous]
        arrived = self.after_jumps(before.number, number)
        continued = phase.numeric.joined(lambda v: v.continued)[: phase.states.size]
        jacobian = np.zeros((len(continued), arrived.shape[1]))
        for name, part in phase.states.slices.items():
            if continued[part].any():
                jacobian[part] = continued[part, None] * arrived[before.states.slices[name]]
        return Continuation(continued, jacobian)
