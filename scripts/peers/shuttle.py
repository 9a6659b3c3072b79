"""The Shuttle of `shuttle_common`, with its scales, for the drivers that take any problem."""

import numpy as np
import shuttle_common as sh
from description import Description, Phase

SCALE = np.array([1e5, 1, 1, 1e4, 1, 1])

problem = Description(
    phases=[
        Phase(
            start=0.0,
            end=sh.TF_GUESS,
            end_bounds=(sh.TF_LO, sh.TF_HI),
            rates=sh.rates,
            guess=sh.guess,
        )
    ],
    initial=sh.X0,
    state_bounds=(sh.X_LO, sh.X_HI),
    control_bounds=(sh.U_LO, sh.U_HI),
    state_scale=SCALE,
    time_scale=1000.0,
    cost=lambda x: -x[2],
    answer=lambda x: x[2] / sh.DEG,
    path=lambda x, u, m: [sh.heating(x, u, m) / 70],
    path_bounds=([-np.inf], [1.0]),
    arrival=lambda x, m: [(x[i] - sh.XF[i]) / SCALE[i] for i in sh.FIXED_AT_END],
)
