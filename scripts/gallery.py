"""Draw the README's picture and the gallery's, from solves of the built-in problems.

Each problem is solved with no options, as its command in docs/gallery.md solves it.
"""

import argparse
from collections.abc import Callable
from functools import partial
from io import BytesIO
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from PIL import Image  # Matplotlib depends on it

import frpm
from frpm.problems import boundary_value, gto_geo

IMAGES = Path(__file__).resolve().parents[1] / "docs" / "images"
# Okabe and Ito's colours, which colour-blind readers can tell apart.
COLOURS = ["#0072b2", "#d55e00", "#009e73", "#e69f00", "#cc79a7", "#56b4e9"]
STYLE = {
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.prop_cycle": matplotlib.cycler(color=COLOURS),
    "axes.formatter.limits": (-4, 7),
    "axes.formatter.useoffset": False,
    "legend.frameon": False,
    "lines.linewidth": 1.6,
}
SMALL, WIDE, DPI, PALETTE_SIZE = (6.4, 2.1), (9.0, 2.3), 130, 64
SAMPLES = 600  # in each phase

Panel = Callable[[Axes, Any], None]


def values(solution: frpm.Solution, name: str) -> list[np.ndarray]:
    """A state, control, output or component such as `r[0]`, finely sampled in each phase."""
    base, _, component = name.rstrip("]").partition("[")
    parts = []
    for phase in solution.phase.values():
        sample = phase.at(np.linspace(phase.initial_time, phase.final_time, SAMPLES))
        found = {"t": sample.time, **sample.state, **sample.control, **sample.output}[base]
        found = found[:, int(component)] if component else found
        parts.append(np.degrees(found) if solution.unit.get(base) == "rad" else found)
    return parts


def curve(x: str, y: str, x_label: str, y_label: str, **settings: Any) -> Panel:
    """One quantity against another, with a colour for each phase."""

    def draw(axes: Axes, solution: frpm.Solution) -> None:
        for across, up in zip(values(solution, x), values(solution, y)):
            axes.plot(across, up)
        axes.set(xlabel=x_label, ylabel=y_label, **settings)

    return draw


def history(name: str, label: str, time: str = "time") -> Panel:
    return curve("t", name, time, label)


def magnitude(name: str, label: str, time: str = "time") -> Panel:
    def draw(axes: Axes, solution: frpm.Solution) -> None:
        for times, vectors in zip(values(solution, "t"), values(solution, name)):
            axes.plot(times, np.linalg.norm(vectors, axis=1))
        axes.set(xlabel=time, ylabel=label)

    return draw


def spiral(angle: str) -> Panel:
    def draw(axes: Axes, solution: frpm.Solution) -> None:
        state = solution.at(np.linspace(0, solution.final_time, SAMPLES)).state
        axes.plot(state["r"] * np.cos(state[angle]), state["r"] * np.sin(state[angle]))
        axes.plot(0, 0, "o", color="0.5")
        axes.set(xlabel="x", ylabel="y", aspect="equal", adjustable="datalim")

    return draw


def many_turns(axes: Axes, solution: frpm.Solution) -> None:
    """At the nodes, of which even samples would show too few."""
    elements = (frpm.Equinoctial(*row) for row in zip(*(solution.state[n] for n in "pfghkL")))
    x, y, _ = np.array([frpm.state_from_elements(e, gto_geo.MU)[0] for e in elements]).T
    axes.plot(x, y, linewidth=0.4)
    axes.set(xlabel="x, km", ylabel="y, km", **TO_SCALE)


def heating(axes: Axes, solution: frpm.Solution) -> None:
    limit = solution.parameter["q_max"]
    axes.axhline(limit, color=COLOURS[1], linestyle="--", linewidth=1, label="limit")
    axes.plot(solution.time, solution.constraint["heating"])
    axes.set(xlabel=SECONDS, ylabel="heating, BTU/ft²/s", ylim=(0, 80))
    axes.legend(loc="lower left")


def attitude(axes: Axes, solution: frpm.Solution) -> None:
    for name, label in (("alpha", "angle of attack"), ("beta", "bank")):
        axes.plot(*values(solution, "t"), *values(solution, name), label=label)
    axes.set(xlabel=SECONDS, ylabel="controls, deg")
    axes.legend(loc="lower right")


def at_nodes(axes: Axes, solution: frpm.Solution) -> None:
    """Even samples would step over a boundary layer."""
    axes.plot(solution.time, solution.state["x"])
    axes.set(xlabel="time", ylabel="state x")


def boundary_layer(axes: Axes, solution: frpm.Solution) -> None:
    axes.plot(solution.time, solution.state["x"], ".-")
    end = solution.final_time
    axes.set(xlabel="time, near the end", ylabel="x at the nodes", xlim=(end - 8, end + 0.2))


def orbits(x: str, y: str) -> Panel:
    """Each member of a family. Half of an orbit is propagated, and the rest is its mirror in y."""

    def draw(axes: Axes, family: frpm.Family) -> None:
        shades = matplotlib.colormaps["viridis"](np.linspace(0, 0.9, len(family)))
        for member, shade in zip(family, shades):
            halves = {name: values(member.trajectory, name)[0] for name in (x, y)}
            whole = (np.append(v, (-v if n == "y" else v)[::-1]) for n, v in halves.items())
            axes.plot(*whole, color=shade, linewidth=1)
        axes.set(xlabel=x, ylabel=y, aspect="equal", adjustable="datalim")

    return draw


def periods(axes: Axes, family: frpm.Family) -> None:
    axes.plot(family.values, [2 * member.final_time for member in family], ".-")
    axes.set(xlabel=family.parameter, ylabel="period")


SECONDS = "time, s"
TO_SCALE = {"aspect": "equal", "adjustable": "datalim"}
ALTITUDE = history("h", "altitude, ft", SECONDS)
GROUND_TRACK = curve("phi", "theta", "longitude, deg", "latitude, deg")
SCALAR = (history("y", "state y"), history("u", "control u"))
GODDARD = (ALTITUDE, history("T", "thrust, lbf", SECONDS))
LANDING = (curve("r[1]", "r[0]", "range", "height"), magnitude("T", "thrust"))
TRANSFER = curve("r[0]", "r[1]", "x, km", "y, km", **TO_SCALE)
BURNS = (TRANSFER, history("m", "mass, kg", SECONDS))
PANELS: dict[str, tuple[Panel, ...]] = {
    "brachistochrone": (
        curve("x", "y", "x, m", "drop, m", ylim=(2.1, -0.1)),
        history("u", "angle from vertical, deg", SECONDS),
    ),
    "scalar-analytic": SCALAR,
    "scalar-analytic-b": SCALAR,
    "bryson-denham": (history("x", "position"), history("u", "acceleration")),
    "moon-lander": (history("h", "height"), history("u", "thrust")),
    "hypersensitive": (at_nodes, boundary_layer),
    "shuttle": (GROUND_TRACK, heating),
    "min-time-to-climb": (
        curve("mach", "h", "Mach number", "altitude, ft"),
        history("alpha", "angle of attack, deg", SECONDS),
    ),
    "dynamic-soaring": (
        curve("x", "h", "downwind, ft", "altitude, ft"),
        history("phi", "bank, deg", SECONDS),
    ),
    "goddard": GODDARD,
    "goddard-three-phase": GODDARD,
    "delta-iii": (history("altitude", "altitude, m", SECONDS), history("m", "mass, kg", SECONDS)),
    "launcher": (
        history("altitude", "altitude, m", SECONDS),
        curve("t", "q", SECONDS, "q, Pa", xlim=(0, 200)),
    ),
    "earth-mars": (TRANSFER, magnitude("T", "thrust, N", SECONDS)),
    "gto-geo": (many_turns, history("p", "semi-latus rectum, km", SECONDS)),
    "lunar-ascent": (
        curve("x", "y", "range, ft", "altitude, ft"),
        history("theta", "thrust angle, deg", SECONDS),
    ),
    "powered-descent-6dof": LANDING,
    "powered-descent-6dof-time": LANDING,
    "powered-descent-6dof-fuel": LANDING,
    "orbit-raising": (spiral("phi"), history("delta", "thrust angle, deg")),
    "orbit-raising-bryson": (spiral("theta"), history("ur", "radial share of thrust")),
    "transfer-impulsive": (TRANSFER, magnitude("v", "speed, km/s", SECONDS)),
    "transfer-3-segment": BURNS,
    "transfer-5-segment": BURNS,
    "zermelo": (curve("x", "y", "x", "y", **TO_SCALE), history("heading", "heading, deg")),
    "lyapunov": (orbits("x", "y"), periods),
    "halo": (orbits("y", "z"), periods),
    "halo-l2": (orbits("y", "z"), periods),
}
FAMILIES = {
    "lyapunov": partial(frpm.follow, parameter="x0", until=0.71113),
    "halo": partial(frpm.follow, parameter="z0", until=0.18),
    "halo-l2": partial(frpm.follow, parameter="z0", max_steps=14),
}


def result_of(name: str) -> frpm.Solution | frpm.Family:
    if name in FAMILIES:
        result = FAMILIES[name](boundary_value.get(name))
        is_good = result.complete
    else:
        if name in boundary_value.names():
            result = frpm.correct(boundary_value.get(name)).trajectory
        else:
            result = frpm.solve(frpm.problems.get(name))
        is_good = result.verified
    if not is_good:
        raise SystemExit(f"{name}: {result.message}")
    return result


def save(result: Any, panels: tuple[Panel, ...], size: tuple[float, float], path: Path) -> None:
    """With a palette, which makes the file much smaller."""
    with matplotlib.rc_context(STYLE):
        figure = Figure(figsize=size, layout="constrained")
        for axes, panel in zip(figure.subplots(1, len(panels)), panels):
            axes.locator_params(nbins=5)
            panel(axes, result)
        figure.savefig(buffer := BytesIO(), dpi=DPI)
    picture = Image.open(buffer).convert("RGB")
    picture.quantize(PALETTE_SIZE, Image.Quantize.MAXCOVERAGE).save(path, optimize=True)
    print(f"{path.name}: {path.stat().st_size / 1000:.0f} kB")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="PROBLEM", help="by default, all of them")
    parser.add_argument("--out", type=Path, default=IMAGES, help="the folder (docs/images)")
    arguments = parser.parse_args()
    if unknown := [name for name in arguments.names if name not in PANELS]:
        parser.error(f"no picture is named {unknown[0]!r}; choose from {', '.join(PANELS)}")
    arguments.out.mkdir(parents=True, exist_ok=True)
    for name in arguments.names or PANELS:
        result = result_of(name)
        save(result, PANELS[name], SMALL, arguments.out / f"{name}.png")
        if name == "shuttle":
            save(result, (ALTITUDE, attitude, heating), WIDE, arguments.out / "reentry.png")


if __name__ == "__main__":
    main()
