"""frpm beside its peers, from a declared problem to its solution. A ratio is peer over frpm."""

from functools import partial

from benchmarks.processes import Failure, note, probe, run_peer
from benchmarks.rows import Row

# The optimum, and how far from it an answer on these meshes may be and still count.
REFERENCES = {
    "shuttle": (30.625474, 1e-3),  # degrees
    "delta-iii": (7529.712296, 1e-2),  # kg
    "orbit-raising": (0.095123383019, 1e-7),
}
ADAPTIVE_DEGREES, ACCURACIES = 1e-5, (1e-4, 1e-5, 1e-6, 1e-7)
MAX_MEGABYTES = 500
QUICK_SECONDS = 5.0  # a peer that takes longer runs once


def checked_error(problem, result, allowed=None):
    """A time counts only with the right answer."""
    reference, usual = REFERENCES[problem]
    if not result["converged"] or result["answer"] is None:
        raise Failure(f"failed: {result['status']}")
    error = abs(result["answer"] - reference)
    if not error <= (allowed or usual):
        raise Failure(f"gave {result['answer']:.10g}, not {reference:.10g}")
    return error


def tuned_shuttle(peer, mesh):
    result = run_peer(peer, f"shuttle_{peer}.py", "--mesh", mesh)
    return {**result, "answer": result["latitude_deg"]}


def general(problem, segments, nodes):
    """The drivers that take any problem, by label."""
    arguments = problem, "--segments", segments, "--nodes", nodes
    casadi = partial(run_peer, "casadi", "any_casadi.py", *arguments, "--solver")
    return {
        "CasADi, IPOPT": partial(casadi, "ipopt"),
        "CasADi, Fatrop": partial(casadi, "fatrop"),
        "YAPSS": partial(run_peer, "yapss", "any_yapss.py", *arguments),
    }


def frpm_row(label, problem, result):
    details = f"{result['iterations']} iterations, {result['nodes']} nodes, {result['solver']}"
    return Row(label, result["seconds"], error=checked_error(problem, result), note=details)


def peer_row(label, run, problem, ours, factor, repeats, allowed=None):
    note(f"  {label}")
    times, target = [], (">=", factor)
    try:
        while len(times) < repeats and (not times or times[0] < QUICK_SECONDS):
            result = run()
            error = checked_error(problem, result, allowed)
            times.append(result["setup_s"] + result["solve_s"])
    except Failure as failure:
        return Row(label, target=target, failure=str(failure))
    details = f"version {result['version']}, best of {len(times)}"
    return Row(label, min(times), error=error, ratio=min(times) / ours, target=target, note=details)


def _compare(problem, peers, factor, repeats, **mesh):
    ours = probe("solve", problem=problem, repeats=repeats, **mesh)
    yield frpm_row("frpm", problem, ours)
    if "segments" not in mesh:
        yield Row("frpm, peak memory", ours["peak_mb"], "MB", target=("<", MAX_MEGABYTES))
    for label, run in peers.items():
        yield peer_row(label, run, problem, ours["seconds"], factor, repeats)


def shuttle_global(options):
    """Shuttle, one polynomial of 200 nodes (error in degrees of latitude)"""
    peers = {"CasADi, IPOPT": partial(tuned_shuttle, "casadi", "global:200")}
    if options.slow:
        peers["YAPSS"] = partial(tuned_shuttle, "yapss", "global:200")
    return _compare("shuttle", peers, 100, options.repeats, nodes=200)


def shuttle_segmented(options):
    """Shuttle, 20 segments of 10 nodes (error in degrees of latitude)"""
    peers = {
        "ASSET": partial(tuned_shuttle, "asset", "hp:20x10"),
        "CasADi, IPOPT": partial(tuned_shuttle, "casadi", "hp:20x10"),
        "CasADi, Fatrop": general("shuttle", 20, 10)["CasADi, Fatrop"],
        "YAPSS": partial(tuned_shuttle, "yapss", "hp:20x10"),
    }
    return _compare("shuttle", peers, 8, options.repeats, segments=20, nodes=10)


def shuttle_adaptive(options):
    """Shuttle, refined to 1e-5 degrees of latitude"""
    solve = partial(probe, "solve", problem="shuttle", repeats=options.repeats)
    yield frpm_row("frpm, default accuracy", "shuttle", solve())
    for accuracy in ACCURACIES:
        ours = solve(accuracy=accuracy)
        try:
            checked_error("shuttle", ours, ADAPTIVE_DEGREES)
        except Failure:
            continue
        yield frpm_row(f"frpm, accuracy {accuracy:.0e}", "shuttle", ours)
        run = partial(tuned_shuttle, "asset", "adaptive:1e-10")
        seconds, repeats = ours["seconds"], options.repeats
        yield peer_row("ASSET", run, "shuttle", seconds, 3, repeats, ADAPTIVE_DEGREES)
        return
    raise Failure(f"no accuracy down to {accuracy:g} came within {ADAPTIVE_DEGREES:g} degrees")


def delta_iii(options):
    """Delta III, 5 segments of 8 nodes in each phase (error in kg)"""
    peers = general("delta-iii", 5, 8)
    return _compare("delta-iii", peers, 10, options.repeats, segments=5, nodes=8)


def orbit_raising(options):
    """Orbit raising, 20 segments of 8 nodes (error in the cost)"""
    peers = general("orbit-raising", 20, 8)
    return _compare("orbit-raising", peers, 5, options.repeats, segments=20, nodes=8)
