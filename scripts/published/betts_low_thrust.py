"""Betts's low-thrust transfer from LEO to a Molniya-like orbit with J2 to J4, in ft, s and lb.

EXPECTED is the published final weight, 0.22017913 lb (Betts, Practical Methods, 2nd ed., section
6.3).
The guess is straight lines over 8.5 revolutions, with thrust along the track.
"""

import numpy as np

import frpm

MU, RE, G0, ISP, THRUST = 1.407645794e16, 20925662.73, 32.174, 450.0, 4.446618e-3
J = {2: 1082.639e-6, 3: -2.565e-6, 4: -1.608e-6}
PF = 40007346.015232


def zonal(x):
    s, c = np.sin(x.L), np.cos(x.L)
    r, s2 = x.p / (1 + x.f * c + x.g * s), 1 + x.h**2 + x.k**2
    pole = np.array([2 * (x.h * s - x.k * c), 2 * (x.h * c + x.k * s), 1 - x.h**2 - x.k**2]) / s2
    z = pole[0]
    P = {2: (3 * z**2 - 1) / 2, 3: (5 * z**3 - 3 * z) / 2, 4: (35 * z**4 - 30 * z**2 + 3) / 8}
    dP = {2: 3 * z, 3: (15 * z**2 - 3) / 2, 4: (35 * z**3 - 15 * z) / 2}
    radial = sum((n + 1) * (RE / r) ** n * J[n] * P[n] for n in J)
    north = -sum((RE / r) ** n * J[n] * dP[n] for n in J)
    return MU / r**2 * np.array([radial, north * pole[1], north * pole[2]])


def dynamics(t, x, u, p):
    thrust = THRUST * (1 + 0.01 * p.tau)
    a = zonal(x) + G0 * thrust / x.w * u.d
    s, c = np.sin(x.L), np.cos(x.L)
    w, q = 1 + x.f * c + x.g * s, np.sqrt(x.p / MU)
    z, s2 = x.h * s - x.k * c, 1 + x.h**2 + x.k**2
    return {
        "p": 2 * x.p * q / w * a[1],
        "f": q * (a[0] * s + ((w + 1) * c + x.f) * a[1] / w - z * x.g * a[2] / w),
        "g": q * (-a[0] * c + ((w + 1) * s + x.g) * a[1] / w + z * x.f * a[2] / w),
        "h": q * s2 * c * a[2] / (2 * w),
        "k": q * s2 * s * a[2] / (2 * w),
        "L": np.sqrt(MU * x.p) * (w / x.p) ** 2 + q * z * a[2] / w,
        "w": -thrust / ISP,
    }


problem = frpm.Problem(
    states={
        "p": frpm.State(initial=21837080.052835, final=PF, lower=2e7, upper=6e7, unit="ft"),
        "f": frpm.State(initial=0, lower=-1, upper=1),
        "g": frpm.State(initial=0, lower=-1, upper=1, guess=(0, 0.7)),
        "h": frpm.State(initial=-0.25396764647494, lower=-1, upper=1, guess=(-0.25, -0.6)),
        "k": frpm.State(initial=0, lower=-1, upper=1),
        "L": frpm.State(initial=np.pi, guess=(np.pi, 18 * np.pi), unit="rad"),
        "w": frpm.State(initial=1, lower=0.1, guess=(1, 0.25), unit="lb"),
    },
    controls={"d": frpm.Control(size=3, guess=[0, 1, 0])},
    parameters={"tau": frpm.Free(guess=-25, lower=-50, upper=0)},
    final_time=frpm.Free(guess=90000),
    dynamics=dynamics,
    constraints={
        "unit": frpm.PathConstraint(lambda t, x, u, p: np.linalg.norm(u.d), equals=1),
        "e": frpm.BoundaryConstraint(lambda a, b, p: np.hypot(b.f, b.g), equals=0.73550320568829),
        "i": frpm.BoundaryConstraint(lambda a, b, p: np.hypot(b.h, b.k), equals=0.61761258786099),
        "apse": frpm.BoundaryConstraint(lambda a, b, p: b.f * b.h + b.g * b.k, equals=0),
        "south": frpm.BoundaryConstraint(lambda a, b, p: b.g * b.h - b.k * b.f, upper=0),
    },
    terminal_cost=lambda start, end, p: end.w,
    maximize=True,
)
EXPECTED, TOLERANCE = 0.22017913, 2e-6
OR_BETTER = True
SEARCH = True  # the guess need not lead to the best optimum
