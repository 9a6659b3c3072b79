"""The fit of docs/estimation.md, in a fresh process: short_period.py JSON-ARGUMENTS."""

import json
import sys
import tempfile
from pathlib import Path

import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares
from scipy.signal import lsim

import frpm
from benchmarks.probes import converged, timed

V, QBAR, S, CHORD, MASS, IYY, G = 53.6, 1760.0, 17.1, 1.74, 1247.0, 4067.0, 9.81
TRUTH = {"CLa": 4.44, "CLq": 3.8, "CLd": 0.355, "Cma": -0.683, "Cmq": -9.96, "Cmd": -0.923}
GUESS = {"CLa": 5.0, "CLq": 1.0, "CLd": 0.1, "Cma": -1.0, "Cmq": -5.0, "Cmd": -1.0}
SIGMA = {"alpha": 0.002, "q": 0.002, "nz": 0.01}
STEPS = (0.5, 1.0), (-1, 2.8), (1, 4.0), (-1, 4.6), (0.5, 5.2)  # of the elevator: size and time
DURATION, ROUGH_STEP = 10.0, 1e-3


def exact_response(coefficients, times, elevator):
    """alpha, q and nz by the matrix exponential, with the elevator linear between the samples."""
    lift, moment = np.reshape(coefficients, (2, 3)) * [1, CHORD / (2 * V), 1]
    rates = np.array([[0, 1, 0] - QBAR * S / (MASS * V) * lift, QBAR * S * CHORD / IYY * moment])
    outputs = np.vstack([np.eye(2, 3), QBAR * S / (MASS * G) * lift])
    return lsim((rates[:, :2], rates[:, 2:], outputs[:, :2], outputs[:, 2:]), elevator, times)[1]


def write_record(path, count, elevator_noise=0.0):
    random, times = np.random.default_rng(0), np.linspace(0, DURATION, count)
    elevator = 0.03 * sum(size * np.tanh((times - start) / 0.08) for size, start in STEPS)
    elevator += random.normal(0, elevator_noise, count)
    response = exact_response([*TRUTH.values()], times, elevator)
    response += random.normal(0, [*SIGMA.values()], response.shape)
    table = np.column_stack([times, elevator, response])
    np.savetxt(path, table, delimiter=",", header="t,elevator,alpha,q,nz", comments="")


def by_frpm(path):
    elevator = frpm.Table.from_csv(path, "elevator", axes="t", method="linear")

    def lift(t, x, u, p):
        return QBAR * S * (p.CLa * x.alpha + p.CLq * x.q * CHORD / (2 * V) + p.CLd * elevator(t))

    def dynamics(t, x, u, p):
        Cm = p.Cma * x.alpha + p.Cmq * x.q * CHORD / (2 * V) + p.Cmd * elevator(t)
        return {"alpha": x.q - lift(t, x, u, p) / (MASS * V), "q": QBAR * S * CHORD * Cm / IYY}

    problem = frpm.Problem(
        states={"alpha": frpm.State(initial=0), "q": frpm.State(initial=0)},
        parameters={name: frpm.Free(guess=value) for name, value in GUESS.items()},
        final_time=DURATION,
        dynamics=dynamics,
        outputs={"nz": frpm.Output(lambda t, x, u, p: lift(t, x, u, p) / (MASS * G))},
        measurements={
            name: frpm.Measurement.from_csv(name, path, name, sigma=sigma)
            for name, sigma in SIGMA.items()
        },
    )
    fit = converged(problem)
    return np.array(
        [[values[name] for name in GUESS] for values in (fit.parameter, fit.standard_error)]
    )


def by_least_squares(path, response, diff_step=None):
    """The estimates and their standard errors, with `response(coefficients, times, elevator)`."""
    table = np.loadtxt(path, delimiter=",", skiprows=1)
    times, elevator = table[:, :2].T.copy()

    def residuals(coefficients):
        return (
            (response(coefficients, times, elevator) - table[:, 2:]) / [*SIGMA.values()]
        ).ravel()

    found = least_squares(
        residuals, [*GUESS.values()], x_scale="jac", diff_step=diff_step, max_nfev=40
    )
    return found.x, np.sqrt(np.diag(np.linalg.pinv(found.jac.T @ found.jac)))


def integrated(method, rtol, in_step):
    """A response by `solve_ivp`. If `in_step`, its steps end on the samples."""

    def response(coefficients, times, elevator):
        CLa, CLq, CLd, Cma, Cmq, Cmd = coefficients.tolist()

        def rates(t, y):
            (alpha, q), delta = y.tolist(), np.interp(t, times, elevator)
            CL = CLa * alpha + CLq * q * CHORD / (2 * V) + CLd * delta
            Cm = Cma * alpha + Cmq * q * CHORD / (2 * V) + Cmd * delta
            return [q - QBAR * S * CL / (MASS * V), QBAR * S * CHORD * Cm / IYY]

        steps = {"first_step": times[1], "max_step": times[1]} if in_step else {"max_step": 0.5}
        options = {"rtol": rtol, "atol": 0.03 * rtol, **steps}
        alpha, q = solve_ivp(rates, (0, DURATION), [0, 0], method, times, **options).y
        CL = CLa * alpha + CLq * q * CHORD / (2 * V) + CLd * elevator
        return np.column_stack([alpha, q, QBAR * S * CL / (MASS * G)])

    return response


def fits(count, repeats, elevator_noise=0.0, peers=()):
    """The time of frpm and of each peer, with its largest error in standard errors."""
    with tempfile.TemporaryDirectory() as folder:
        write_record(path := Path(folder) / "flight.csv", 200)
        by_frpm(path)
        write_record(path, count, elevator_noise)
        exact, errors = by_least_squares(path, exact_response)

        def measured(function, *arguments, runs=1):
            seconds, found = zip(*(timed(function, path, *arguments) for _ in range(runs)))
            return {"seconds": min(seconds), "error": np.abs((found[0][0] - exact) / errors).max()}

        found = {"ours": measured(by_frpm, runs=repeats), "peers": []}
        for method, rtol, in_step in peers:
            # Steps that adapt make the residuals rough, so the differences need a long step.
            arguments = integrated(method, rtol, in_step), None if in_step else ROUGH_STEP
            found["peers"].append(measured(by_least_squares, *arguments, runs=3 if in_step else 1))
        return found


if __name__ == "__main__":
    print(json.dumps(fits(**json.loads(sys.argv[1]))))
