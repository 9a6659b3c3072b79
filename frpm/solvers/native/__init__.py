"""The native solver: a primal-dual interior-point method that exploits the stages of the NLP.

It is the filter line-search method of Wächter and Biegler (2006), on which IPOPT is also built,
with inertia correction, second-order corrections and least-squares starting multipliers. Its
Newton steps come from a Riccati-like recursion over the segments of the mesh.

The modules, in the order in which to read them:

    barrier              The barrier problem, its optimality conditions, and the shared symbols
    solver               The iteration: start, convergence test, barrier update, step
    inertia              Regularization of the KKT matrix, and directions of negative curvature
    line_search          The filter line search
    restoration          Feasibility restoration, for when the line search fails
    kkt                  The KKT system: factorization, iterative refinement and fallbacks
    slack_elimination    Its reduction by the slacks and the inequality constraints
    kkt_analysis         Its stages, which are found once for each pattern of NLP
    kkt_symbolic         The storage and the order of elimination
    kkt_numeric          The condensing of each segment, and the recursion over segments
    dense                The factors of one dense block
    rows, lapack         The operations that it rests on
    iterative, gmres     The KKT system of long polynomials, which is solved iteratively
    corrector            Full Newton steps, from a start that is close to the solution
    tangents             The derivatives of a solution by its parameters

It departs from Wächter and Biegler's method in these ways:

- Each bound's barrier term is weighted by the fraction of time that its node stands for. The
  barrier parameter then means the same on every mesh, so a fine mesh starts on the central path.
- Restoration is a Levenberg-Marquardt descent of the constraint violation, which reuses the same
  factorization. It also starts after four short steps far from feasibility, which ends a jam
  before the multipliers grow large.
- Equality constraints other than defects always have a slight dual regularization, so their
  Jacobian may be rank-deficient.
- A control, time or parameter that lacks a lower or an upper bound has a proximal term, which fades
  with the infeasibility. Without it an angle takes steps of many revolutions.
- After a step that the line search had to shorten, the next have a Levenberg-Marquardt damping.
- The barrier parameter falls superlinearly only in a solve's first few iterations.
- When it has converged, the solver looks for a direction of negative curvature and
  follows it, since a symmetric guess can lead to a saddle point.
- A warm start's barrier parameter rises with its infeasibility, since an infeasible start that
  lies close to its bounds would jam against them.

A constant that also occurs in their method is marked with its symbol there, or with the name of
the IPOPT option that sets it. Callers hold BLAS to one thread: see `frpm.solvers.threads`.
"""
