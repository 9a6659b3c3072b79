"""Any described problem in CasADi, solved by its bundled IPOPT or Fatrop."""

import time

import casadi as ca
import numpy as np
import warm_loop
from casadi_radau import Collocation
from invocation import IPOPT, read_arguments, report

FATROP = {"tol": 1e-8, "max_iter": 1000, "print_level": 0}
ENTRY_STATES = [0, 3, 4]  # h, v and gamma, among the Shuttle's first variables

problem, arguments = read_arguments("ipopt", "fatrop")
staged = arguments.solver == "fatrop"
options = {
    **(FATROP if staged else IPOPT),
    **problem.options.get(arguments.solver, {}),
    **arguments.options,
}
form = {name: options.pop(name, True) for name in ("weighted", "state_bounds")}
ca.load_nlpsol(arguments.solver)  # an import, so not timed

start = time.perf_counter()
nlp = Collocation(problem, arguments.segments, arguments.nodes, staged=staged, **form)
z, f, g, jacobian, sigma, lam, hessian = nlp.functions(upper_triangle=not staged)
numbers, none = nlp.numbers(), ca.MX.sym("none", 0)
settings = {"print_time": False, "no_nlp_grad": not staged, "calc_lam_p": False}
settings[arguments.solver] = options
constraints = ca.Function("nlp_jac_g", [z, none], [g, jacobian])
if staged:
    gradient = ca.densify(sigma * ca.gradient(f, z) + ca.mtimes(jacobian.T, lam))
    lagrangian = ca.Function("nlp_hess_l", [z, none, sigma, lam], [gradient, hessian])
    nx, nu, ng = map(list, zip(*nlp.stages))
    settings |= {"structure_detection": "manual", "N": len(nx) - 1, "nx": nx, "nu": nu, "ng": ng}
    settings["equality"] = (numbers["lbg"] == numbers["ubg"]).tolist()
    settings["cache"] = {"nlp_jac_g": constraints, "nlp_hess_l": lagrangian}
else:
    settings["jac_g"] = constraints
    settings["hess_lag"] = ca.Function("nlp_hess_l", [z, none, sigma, lam], [hessian])
solver = ca.nlpsol("solver", arguments.solver, {"x": z, "f": f, "g": g}, settings)
ready = time.perf_counter()
result = solver(**numbers)
done = time.perf_counter()

stats, more = solver.stats(), {}
if arguments.cases:
    # On a coarse mesh Fatrop may fail from the crude guess, so IPOPT gives the first solution.
    first = ca.nlpsol("first", "ipopt", {"x": z, "f": f, "g": g}, {"ipopt": IPOPT})(**numbers)
    cases = np.loadtxt(arguments.cases) / problem.state_scale[ENTRY_STATES]
    more["loop"] = warm_loop.from_new_starts(solver, numbers, first, ENTRY_STATES, cases)
report(
    "casadi",
    problem.answer(result["x"].full().ravel()[nlp.final] * problem.state_scale),
    stats["success"],
    status=str(stats["return_status"]),
    iterations=stats["iter_count"],
    setup_s=ready - start,
    solve_s=done - ready,
    **more,
)
