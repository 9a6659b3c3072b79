"""Lee-Ramirez fed-batch bioreactor for induced protein, with two feeds and singular arcs (Q = 0).

Problem: Lee and Ramirez (1994), as in PSOPT's `bioreactor`, without its mesh-dependent penalty on
control rates.
EXPECTED: confirmed by an independent CasADi and IPOPT transcription; PSOPT lists 6.163913, on 50
nodes.
"""

from frpm import Control, Problem, State


def dynamics(t, x, u, p):
    volume, cells, food, protein, inducer, shock, recovery = x.y
    flow = u.glucose + u.induce
    monod = food / (14.35 + food * (1 + food / 111.5))
    growth = monod * (shock + 0.22 * recovery / (0.22 + inducer))
    making = 0.233 * monod * (0.0005 + inducer) / (0.022 + inducer)
    k = 0.09 * inducer / (0.034 + inducer)
    return [
        flow,
        (growth - flow / volume) * cells,
        (100 * u.glucose - flow * food) / volume - growth * cells / 0.51,
        making * cells - flow * protein / volume,
        (4 * u.induce - flow * inducer) / volume,
        -k * shock,
        k * (1 - recovery),
    ]


START = [1, 0.1, 40, 0, 0, 1, 0]
problem = Problem(
    states={
        "y": State(
            size=7, initial=START, lower=-10, upper=[10, 10, 50, 10, 10, 10, 10], guess=START
        )
    },
    controls={
        "glucose": Control(lower=0, upper=1, guess=(0, 1 / 3)),
        "induce": Control(lower=0, upper=1, guess=0),
    },
    final_time=10,
    dynamics=dynamics,
    terminal_cost=lambda start, end, p: end.y[0] * end.y[3],
    maximize=True,
)
EXPECTED, TOLERANCE = 6.1516, 1e-4
