"""Shuttle reentry in YAPSS: Radau points, automatic first and second derivatives."""

import tempfile
from pathlib import Path

import numpy as np
import shuttle_common as sh
import yapss
import yapss.math as ym

o = sh.options()
if o.kind == "adaptive":
    raise SystemExit("YAPSS has no mesh refinement")
start = sh.now()


def objective(arg):
    arg.objective = -arg.phase[0].final_state[2]


def continuous(arg):
    p = arg.phase[0]
    p.dynamics[:] = sh.rates(p.state, p.control, ym)
    p.path[:] = [sh.heating(p.state, p.control, ym)]


problem = yapss.Problem(name="shuttle", nx=[6], nu=[2], nh=[1])
problem.functions.objective, problem.functions.continuous = objective, continuous
b = problem.bounds.phase[0]
b.initial_time.lower = b.initial_time.upper = 0.0
b.final_time.lower, b.final_time.upper = sh.TF_LO, sh.TF_HI
b.state.lower, b.state.upper = sh.X_LO, sh.X_HI
b.control.lower, b.control.upper = sh.U_LO, sh.U_HI
b.initial_state.lower = b.initial_state.upper = sh.X0
for i in sh.FIXED_AT_END:
    b.final_state.lower[i] = b.final_state.upper[i] = sh.XF[i]
b.path.upper = [o.qmax]
scale, guess, mesh = problem.scale.phase[0], problem.guess.phase[0], problem.mesh.phase[0]
scale.state = scale.dynamics = o.xs
scale.time, scale.path = o.ts, [o.qs]
guess.time = [0.0, sh.TF_GUESS]
guess.state, guess.control = sh.guess([0.0, 1.0])
mesh.collocation_points, mesh.fraction = [o.n] * o.k, [1 / o.k] * o.k
problem.spectral_method = "lgr"
problem.derivatives.method, problem.derivatives.order = "auto", "second"

with tempfile.TemporaryDirectory() as folder:
    log = Path(folder, "ipopt.log")
    for name, value in sh.ipopt_options(o, output_file=str(log)).items():
        setattr(problem.ipopt_options, name, value)
    ready = sh.now()
    solution = problem.solve()  # includes transcription: ipopt_s is the NLP solver's share
    done = sh.now()
    stats = sh.ipopt_log(log.read_text())

p, info = solution.phase[0], solution.nlp_info
pieces = sh.polynomial_pieces(
    p.time, p.state, p.time_c, p.control, np.linspace(0, p.final_time, o.k + 1)
)
sh.report(
    "yapss",
    o,
    p.state[2, -1],
    p.final_time,
    info.ipopt_status == 0,
    ready - start,
    done - ready,
    pieces,
    status=info.ipopt_status_message,
    nodes=o.k * o.n,
    **stats,
)
