"""The NLP of `shots.py` as a solver sees it: scaled, with its derivatives, and with caches.

A variable is x = offset + scale·z, and the solver sees z. Each function is divided by its scale.
"""

from typing import TYPE_CHECKING

import numpy as np

from frpm.autodiff.differences import DifferencedFunction
from frpm.autodiff.schemes import STENCILS
from frpm.integration.ode import IntegrationFailure, OutOfSteps, Sliding
from frpm.shooting.adjoints import lagrangian_hessian
from frpm.shooting.sensitivities import ShotSensitivities, chain, partials_of, pattern_of
from frpm.shooting.shots import Shooter, Shot
from frpm.solvers.quasi_newton import unstructured

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# A difference takes the step ε·(scale + |x|). The ε of the first three are Campbell's (2011). A
# stencil of higher order has less truncation error, and so takes a longer step.
RELATIVE_STEPS = {"forward": 1e-8, "backward": 1e-8, "cd3": 1e-4, "cd5": 3e-4, "cd7": 1e-3}


class ShootingNLP:
    """A `NonlinearProgram`. A propagation that fails gives NaN, so the solver takes a shorter step.

    With a `stencil`, the Jacobian is a finite difference of whole propagations. Otherwise it comes
    from the variational equations.

    Attributes:
        imposed: The numbers of the functions that the solver sees as its constraints.
        last_failure: Why the last propagation to fail did so, to explain a solve that fails.
        diverged: Whether that was for any other reason than sliding or the limit on the steps.
        slid: Whether it was because the motion slides along a switching surface.
    """

    def __init__(self, shooter: Shooter, stencil: str | None = None) -> None:
        self.shooter, self.stencil = shooter, stencil
        self.relative_step = RELATIVE_STEPS.get(stencil or "", 0.0)
        variables = shooter.variables
        self.lower, self.upper = variables.scaled_limits()
        self.last_failure, self.diverged, self.slid = "", False, False
        self.hessian_pattern = np.tril_indices(shooter.variable_count)
        self._pattern = pattern_of(shooter)
        self._pattern[-1, 0] = True  # IPOPT would take a pattern with no entries for a dense one
        # Each cache holds the bytes of the last z, and the result there.
        self._shot: tuple[bytes, Shot | None] = b"", None
        self._sensitivities: tuple[bytes, ShotSensitivities | None] = b"", None
        self._jacobian: tuple[bytes, np.ndarray] = b"", np.empty(0)
        self.impose(np.ones(shooter.function_count, dtype=bool))

    def impose(self, wanted: np.ndarray) -> None:
        """Show the solver only the constraints that are true in `wanted`, a mask by function.

        The last function, which is zero, is imposed only if no other is.
        """
        shooter = self.shooter
        chosen = 1 + np.flatnonzero(wanted[1:-1])
        self.imposed = chosen = chosen if len(chosen) else np.array([len(wanted) - 1])
        self.row_lower = shooter.function_lower[chosen] / shooter.function_scale[chosen]
        self.row_upper = shooter.function_upper[chosen] / shooter.function_scale[chosen]
        rows, columns = np.nonzero(self._pattern[chosen])
        self.jacobian_pattern = rows.copy(), columns.copy()  # compiled loops need them contiguous
        entries, is_inequality = self._pattern[chosen].sum(axis=1), self.row_lower < self.row_upper
        self.structure = unstructured(shooter.variable_count, entries, is_inequality)

    def scaled(self, variables: np.ndarray) -> np.ndarray:
        return (variables - self.shooter.variables.offset) / self.shooter.variables.scale

    def physical(self, z: np.ndarray) -> np.ndarray:
        return self.shooter.variables.offset + self.shooter.variables.scale * z

    def values(self, z: np.ndarray) -> tuple[float, np.ndarray]:
        functions = self.functions(z)
        return float(functions[0]), functions[self.imposed]

    def first_derivatives(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        matrix, (rows, columns) = self.jacobian(z), self.jacobian_pattern
        return matrix[0].copy(), matrix[self.imposed[rows], columns]

    @np.errstate(all="ignore")
    def hessian(self, z: np.ndarray, multipliers: np.ndarray, sigma: float) -> np.ndarray:
        shot, sensitivities = self.shot(z), self.sensitivities(z)
        if shot is None or sensitivities is None:
            return np.zeros(len(self.hessian_pattern[0]))
        weights, scale = self.weights(multipliers, sigma), self.shooter.variables.scale
        matrix = lagrangian_hessian(self.shooter, shot, sensitivities, weights)
        return (matrix * scale * scale[:, None])[self.hessian_pattern]

    def gauss_newton_model(self, z: np.ndarray) -> tuple[np.ndarray, "csr_array", "csr_array"]:
        """The objective's gradient and Gauss-Newton Hessian, and the constraints' Jacobian."""
        from scipy.sparse import csr_array

        shot, found, scale = self.shot(z), self.sensitivities(z), self.shooter.variables.scale
        hessian, jacobian = np.full((len(z), len(z)), np.nan), self.jacobian(z)
        if shot is not None and found is not None:
            weights = self.weights(np.zeros(len(self.imposed)))
            hessian = lagrangian_hessian(self.shooter, shot, found, weights, gauss_newton=True)
        return (
            jacobian[0],
            csr_array(hessian * np.outer(scale, scale)),
            csr_array(jacobian[self.imposed]),
        )

    def weights(self, multipliers: np.ndarray, sigma: float = 1.0) -> np.ndarray:
        """The Lagrangian's weight on each function in the user's units, from the solver's own."""
        weights = np.zeros(self.shooter.function_count)
        weights[0], weights[self.imposed] = sigma, multipliers
        return weights / self.shooter.function_scale

    def shot(self, z: np.ndarray) -> Shot | None:
        """The propagation at z, or None if it fails."""
        if self._shot[0] != z.tobytes():
            self._shot = z.tobytes(), self._new_shot(z)
        return self._shot[1]

    def _new_shot(self, z: np.ndarray, nearby: Shot | None = None) -> Shot | None:
        try:
            return self.shooter.shoot(self.physical(z), nearby=nearby)
        except IntegrationFailure as failure:
            self._remember(failure)
            return None

    def sensitivities(self, z: np.ndarray) -> ShotSensitivities | None:
        """Those of the shot at z, or None if it or its variational equations fail."""
        if self._sensitivities[0] != z.tobytes():
            shot, sensitivities = self.shot(z), None
            try:
                if shot is not None:
                    sensitivities = chain(self.shooter, partials_of(self.shooter, shot))
            except IntegrationFailure as failure:
                self._remember(failure)
            self._sensitivities = z.tobytes(), sensitivities
        return self._sensitivities[1]

    def _remember(self, failure: IntegrationFailure) -> None:
        self.last_failure = f"the propagation fails: {failure}"
        self.slid = isinstance(failure, Sliding)
        self.diverged = not (self.slid or isinstance(failure, OutOfSteps))

    def functions(self, z: np.ndarray) -> np.ndarray:
        """The objective and every constraint, imposed or not, scaled."""
        return self._functions_of(self.shot(z))

    def _functions_of(self, shot: Shot | None) -> np.ndarray:
        return (np.nan if shot is None else shot.functions) / self.shooter.function_scale

    def slacks(self, z: np.ndarray) -> np.ndarray:
        """How far each function is within its limits, scaled, and negative if it violates them.

        The objective's entry is zero.
        """
        shooter, functions = self.shooter, self.functions(z)
        lower = shooter.function_lower / shooter.function_scale
        upper = shooter.function_upper / shooter.function_scale
        with np.errstate(invalid="ignore"):
            return np.append(0.0, np.minimum(functions - lower, upper - functions)[1:])

    def jacobian(self, z: np.ndarray) -> np.ndarray:
        """The dense Jacobian of `functions`, of shape (functions, variables)."""
        if self._jacobian[0] != z.tobytes():
            if self.stencil:
                matrix = self._differenced(z, self.stencil)
            else:
                sensitivities, shooter = self.sensitivities(z), self.shooter
                factors = shooter.variables.scale / shooter.function_scale[:, None]
                matrix = (np.nan if sensitivities is None else sensitivities.functions) * factors
            self._jacobian = z.tobytes(), matrix
        return self._jacobian[1]

    def _differenced(self, z: np.ndarray, stencil: str) -> np.ndarray:
        rows, columns = np.nonzero(self._pattern)
        step = self.relative_step * (1 + np.abs(self.physical(z) / self.shooter.variables.scale))
        here = self.shot(z) if self.shooter.integration.follows_pulses else None
        function = DifferencedFunction(
            lambda points: np.array([self._functions_of(self._new_shot(p, here)) for p in points]),
            ((rows, columns), self.hessian_pattern), STENCILS[stencil], step,
        )  # fmt: skip
        matrix = np.zeros(self._pattern.shape)
        matrix[rows, columns] = function.jacobian(z[None], np.ones(len(z)))[0]
        # A fixed variable needs no finite derivative.
        return np.where(np.isfinite(matrix) | (self.lower < self.upper), matrix, 0.0)

    def start_fault(self, z: np.ndarray) -> str:
        """Why a solver cannot start from z, or "" if it can."""
        if self.shot(z) is None:
            return self.last_failure
        variables = self.physical(z)
        for function in np.flatnonzero(~np.isfinite(self.functions(z))).tolist():
            return f"{self.shooter.label(function, variables)} is not finite"
        if not self.stencil and self.sensitivities(z) is None:
            return self.last_failure
        for function in np.flatnonzero(~np.isfinite(self.jacobian(z)).all(axis=1)).tolist():
            return f"{self.shooter.label(function, variables)} has no finite derivative"
        return ""
