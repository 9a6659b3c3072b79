"""Differential correction: roots, boundary value problems, their families, and polishing.

residual            F(x) and its derivative tensors
correctors          The steps of Newton, Halley, TORS, FORS and series reversion
iteration           The loop that takes those steps, with its safeguards and its `trust_region`
surrogate, cubature Tensors of a black box, from a polynomial fit

bvp                 A two-point boundary value problem, and how a model gives one
phases              Several phases as one such problem
least_step          The choice of step where there are more unknowns than conditions
multiple_shooting   Its residual and tensors, which `residual_scales` makes nondimensional
shooting_integrator The scales, the error control and the step limits of the propagations
shooting_solver     The iteration to a root, which adapts those scales
propagator          A propagation that misses no pulse, with a tolerance from `state_sizes`
root_check          Whether a root is a solution, from the error and noise of `root_error`
far_point           What a root with an uncertain unknown is: one of many, or no solution
equilibrium         Whether a root is at rest
bvp_solver          From a user's guess to a checked result, with `limits` and `result`
continuation        Pseudo-arclength steps along a family of solutions

pontryagin          The boundary value problem of an optimal control problem
polish              Its solution from a direct one, where `polish_checks` allow
transition_tensors  A propagation with its state transition tensors
"""
