"""Any described problem in YAPSS: Radau points, automatic first and second derivatives."""

import time

import numpy as np
import yapss
import yapss.math as ym
from invocation import IPOPT, read_arguments, report

model, arguments = read_arguments("ipopt")
options = {**IPOPT, **model.options.get("yapss", {}), **arguments.options}
state_bounds = options.pop("state_bounds", True)
count, nx = len(model.phases), len(model.initial)
nu, nh = len(model.control_bounds[0]), len(model.path_bounds[0])
nd = nx * (count - 1) + len(model.arrival(model.initial, np))
start = time.perf_counter()


def objective(arg):
    arg.objective = model.cost(arg.phase[count - 1].final_state)


def continuous(arg):
    for k in arg.phase_list:
        p = arg.phase[k]
        p.dynamics[:] = model.phases[k].rates(list(p.state), list(p.control), ym)
        if nh:
            p.path[:] = model.path(list(p.state), list(p.control), ym)


def discrete(arg):
    rows = []
    for k in range(1, count):
        gap = arg.phase[k].initial_state - arg.phase[k - 1].final_state
        rows.extend((gap - model.phases[k].jump) / model.state_scale)
    arg.discrete[:] = [*rows, *model.arrival(list(arg.phase[count - 1].final_state), ym)]


problem = yapss.Problem(
    name=arguments.problem, nx=[nx] * count, nu=[nu] * count, nh=[nh] * count, nd=nd
)
problem.functions.objective, problem.functions.continuous = objective, continuous
if nd:
    problem.functions.discrete = discrete
    problem.bounds.discrete.lower = problem.bounds.discrete.upper = np.zeros(nd)
for k, phase in enumerate(model.phases):
    b = problem.bounds.phase[k]
    b.initial_time.lower = b.initial_time.upper = phase.start
    b.final_time.lower, b.final_time.upper = phase.end_bounds or (phase.end, phase.end)
    if state_bounds:
        b.state.lower, b.state.upper = model.state_bounds
    b.control.lower, b.control.upper = model.control_bounds
    b.path.lower, b.path.upper = model.path_bounds
    scale, guess, mesh = problem.scale.phase[k], problem.guess.phase[k], problem.mesh.phase[k]
    scale.state = scale.dynamics = model.state_scale
    scale.time = model.time_scale
    guess.time = [phase.start, phase.end]
    guess.state, guess.control = phase.guess(np.array([0.0, 1.0]))
    mesh.collocation_points = [arguments.nodes] * arguments.segments
    mesh.fraction = [1 / arguments.segments] * arguments.segments
first = problem.bounds.phase[0].initial_state
first.lower = first.upper = model.initial
problem.spectral_method = "lgr"
problem.derivatives.method, problem.derivatives.order = "auto", "second"
for name, value in options.items():
    setattr(problem.ipopt_options, name, value)

ready = time.perf_counter()
solution = problem.solve()  # includes the transcription
done = time.perf_counter()

report(
    "yapss",
    model.answer(solution.phase[count - 1].state[:, -1]),
    solution.nlp_info.ipopt_status == 0,
    status=str(solution.nlp_info.ipopt_status_message),
    setup_s=ready - start,
    solve_s=done - ready,
)
