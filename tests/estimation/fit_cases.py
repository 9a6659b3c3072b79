"""Fits with known answers, each with its least sum of squared residuals."""

import numpy as np

from frpm import Free, Measurement, Problem, State


def table(text):
    return np.loadtxt(text.strip().splitlines())


# The data and the optima of the next three are those of COPS 3 (Dolan, More and Munson, 2004).
PINENE = table("""
    1230 88.35 7.3 2.3 0.4 1.75
    3060 76.4 15.6 4.5 0.7 2.8
    4920 65.1 23.1 5.3 1.1 5.8
    7800 50.4 32.9 6 1.5 9.3
    10680 37.5 42.7 6 1.9 12
    15030 25.9 49.1 5.9 2.2 17
    22620 14 57.4 5.1 2.6 21
    36420 4.5 63.1 3.8 2.9 25.7
""")
GAS_OIL = table("""
    0 1 0
    0.025 0.8105 0.2
    0.05 0.6208 0.2886
    0.075 0.5258 0.301
    0.1 0.4345 0.3215
    0.125 0.3903 0.3123
    0.15 0.3342 0.2716
    0.175 0.3034 0.2551
    0.2 0.2735 0.2258
    0.225 0.2405 0.1959
    0.25 0.2283 0.1789
    0.3 0.2071 0.1457
    0.35 0.1669 0.1198
    0.4 0.153 0.0909
    0.45 0.1339 0.0719
    0.5 0.1265 0.0561
    0.55 0.12 0.046
    0.65 0.099 0.028
    0.75 0.087 0.019
    0.85 0.077 0.014
    0.95 0.069 0.01
""")
MARINE = table("""
    20000 17000 10000 15000 12000 9000 7000 3000
    12445 15411 13040 13338 13484 8426 6615 4022
    7705 13074 14623 11976 12453 9272 6891 5020
    4664 8579 12434 12603 11738 9710 6821 5722
    2977 7053 11219 11340 13665 8534 6242 5695
    1769 5054 10065 11232 12112 9600 6647 7034
    943 3907 9473 10334 11115 8826 6842 7348
    581 2624 7421 10297 12427 8747 7199 7684
    355 1744 5369 7748 10057 8698 6542 7410
    223 1272 4713 6869 9564 8766 6810 6961
    137 821 3451 6050 8671 8291 6827 7525
    87 577 2649 5454 8430 7411 6423 8388
    49 337 2058 4115 7435 7627 6268 7189
    32 228 1440 3790 6474 6658 5859 7467
    17 168 1178 3087 6524 5880 5562 7144
    11 99 919 2596 5360 5762 4480 7256
    7 65 647 1873 4556 5058 4944 7538
    4 44 509 1571 4009 4527 4233 6649
    2 27 345 1227 3677 4229 3805 6378
    1 20 231 934 3197 3695 3159 6454
    1 12 198 707 2562 3163 3232 5566
""")


def pinene():
    def dynamics(t, x, u, p):
        a, b, c, d, e = p.k * np.array([x.y[0], x.y[0], x.y[2], x.y[2], x.y[4]])
        return [-a - b, a, b - c - d + e, c, d - e]

    problem = Problem(
        states={"y": State(size=5, initial=[100, 0, 0, 0, 0])},
        parameters={"k": Free(size=5, guess=0, lower=0)},
        dynamics=dynamics,
        final_time=PINENE[-1, 0],
        measurements={"y": Measurement("y", times=PINENE[:, 0], values=PINENE[:, 1:])},
    )
    return problem, 19.8721, 2e-4


def gas_oil():
    def dynamics(t, x, u, p):
        return [-(p.k[0] + p.k[2]) * x.y[0] ** 2, p.k[0] * x.y[0] ** 2 - p.k[1] * x.y[1]]

    problem = Problem(
        states={"y": State(size=2, initial=[1, 0], lower=0, upper=2)},
        parameters={"k": Free(size=3, guess=0, lower=0, upper=20)},
        dynamics=dynamics,
        final_time=0.95,
        measurements={"y": Measurement("y", times=GAS_OIL[:, 0], values=GAS_OIL[:, 1:])},
    )
    return problem, 5.2366e-3, 1e-7


def marine():
    def dynamics(t, x, u, p):
        moving = p.growth * x.y[:-1]
        return np.concatenate([[0], moving]) - np.concatenate([moving, [0]]) - p.death * x.y

    problem = Problem(
        states={"y": State(size=8)},
        parameters={
            "growth": Free(size=7, guess=0, lower=0),
            "death": Free(size=8, guess=0, lower=0),
        },
        dynamics=dynamics,
        final_time=10,
        measurements={"y": Measurement("y", times=np.linspace(0, 10, 21), values=MARINE)},
    )
    return problem, 1.97462e7, 1e3


def bock():
    """Bock's problem, with a mode that grows as exp(60 t). Only that mode's size can be fitted."""
    random = np.random.default_rng(1)
    times = np.sort(random.uniform(size=200))
    noise = 0.05 * random.standard_normal((200, 2))
    values = np.column_stack([np.sin(np.pi * times), np.pi * np.cos(np.pi * times)]) + noise
    problem = Problem(
        states={
            "y": State(size=2, initial=[0, np.pi], lower=[-10, -100], upper=[10, 100], guess=0)
        },
        parameters={"w": Free(guess=0, lower=-10, upper=10)},
        dynamics=lambda t, x, u, p: [x.y[1], 3600 * x.y[0] - (3600 + p.w**2) * np.sin(p.w * t)],
        final_time=times[-1],
        measurements={"y": Measurement("y", times=times, values=values)},
    )
    mode = np.outer(np.exp(60 * (times - 1)), [1, 60])
    return problem, np.sum(noise**2) - np.sum(noise * mode) ** 2 / np.sum(mode**2), 1e-5


TIMES, SIGMA = np.linspace(0.1, 6, 40), 0.02
TRUTH = {"c": 0.4, "k": 4.0, "x.initial": 1.0, "v.initial": 0.5}


def oscillation(t, c, k, x0, v0):
    """The closed form of x'' + c x' + k x = 0."""
    w = np.sqrt(k - c**2 / 4)
    return np.exp(-c * t / 2) * (x0 * np.cos(w * t) + (v0 + c * x0 / 2) / w * np.sin(w * t))


def noisy(seed=0, times=TIMES):
    noise = SIGMA * np.random.default_rng(seed).standard_normal(len(times))
    return oscillation(times, *TRUTH.values()) + noise


def spring(t, x, u, p):
    return {"x": x.v, "v": -p.c * x.v - p.k * x.x}


def oscillator(values=None, times=TIMES, sigma=SIGMA, function="x", **changes):
    values = noisy(0, times) if values is None else values
    arguments = {
        "states": {"x": State(unit="m"), "v": State(unit="m/s")},
        "parameters": {"c": Free(guess=1), "k": Free(guess=3)},
        "dynamics": spring,
        "final_time": 6,
        "measurements": {"gauge": Measurement(function, times=times, values=values, sigma=sigma)},
    }
    return Problem(**arguments | changes)
