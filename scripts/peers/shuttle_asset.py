"""Shuttle reentry in ASSET, solved by its PSIOPT.

ASSET has no Radau or global polynomial.  hp:KxN is mapped to the uniform mesh of --scheme with
about K*N state nodes (LGL3, LGL5, LGL7 add 1, 2, 3 nodes per segment).
"""

from itertools import pairwise

import asset_asrl as asset
import numpy as np
import shuttle_common as sh

vf, oc = asset.VectorFunctions, asset.OptimalControl
o = sh.options(
    ("--scheme", "LGL7"),
    ("--call", "optimize"),
    ("--search", "L1"),
    ("--control", "NoSpline"),
    time_unit=100.0,
)
if o.kind == "global":
    raise SystemExit("ASSET has no global polynomial")
step = {"LGL3": 1, "LGL5": 2, "LGL7": 3}[o.scheme]
start = sh.now()


class Shuttle(oc.ODEBase):
    def __init__(self):
        a = oc.ODEArguments(6, 2)
        super().__init__(vf.stack(sh.rates(a.XVec().tolist(), a.UVec().tolist(), vf)), 6, 2)


s = np.linspace(0, 1, 100)
x, u = sh.guess(s)
phase = Shuttle().phase(o.scheme, list(np.c_[x.T, s * sh.TF_GUESS, u.T]), round(o.k * o.n / step))
phase.setControlMode(o.control)
if not o.unscaled:
    phase.setAutoScaling(True)
    phase.setUnits(np.r_[o.xs, o.ts, 1, 1])
phase.addBoundaryValue("Front", range(7), np.r_[sh.X0, 0])
phase.addBoundaryValue("Back", sh.FIXED_AT_END, sh.XF[sh.FIXED_AT_END])
for i, lo, hi in zip([*range(6), 7, 8], np.r_[sh.X_LO, sh.U_LO], np.r_[sh.X_HI, sh.U_HI]):
    if np.isfinite(hi):
        phase.addLUVarBound("Path", i, lo, hi)
    elif np.isfinite(lo):
        phase.addLowerVarBound("Path", i, lo)
phase.addLUVarBound("Back", 6, sh.TF_LO, sh.TF_HI)
h, v, alpha = vf.Arguments(3).tolist()
phase.addUpperFuncBound("Path", sh.heating({0: h, 3: v}, [alpha], vf), [0, 3, 7], o.qmax)
phase.addValueObjective("Back", 2, -1.0)
phase.setThreads(1, 1)
nlp = phase.optimizer
nlp.set_OptLSMode(o.search)
nlp.set_SoeLSMode(o.search)
nlp.set_tols(o.tol, o.tol, o.tol, o.tol)
nlp.PrintLevel = 1
if not o.untuned:
    nlp.MaxAccIters = nlp.MaxIters  # by default it can stop as ACCEPTABLE far from the optimum
for name, value in o.opt.items():
    getattr(nlp, "set_" + name)(value) if isinstance(value, str) else setattr(nlp, name, value)
if o.kind == "adaptive":
    phase.setAdaptiveMesh(True)
    phase.setMeshTol(o.mesh_tol)
    phase.setMeshErrorEstimator("integrator")
phase.transcribe(False, False)
ready = sh.now()
flag = getattr(phase, o.call)()
done = sh.now()

path = np.array(phase.returnTraj())
finite = np.isfinite(path).all()  # PSIOPT can report CONVERGED for a trajectory of NaNs
table = phase.returnTrajTable() if finite else None
edges = path[::step, 6]
pieces = (
    (a, b, lambda t: table(t)[7:9], lambda ts: [table(t)[0] for t in ts])
    for a, b in pairwise(edges)
)
converged = finite and flag.name == "CONVERGED" and (o.kind != "adaptive" or phase.MeshConverged)
# PSIOPT's counters cover its last call only, so the last mesh of an adaptive run.
sh.report(
    "asset-asrl",
    o,
    path[-1, 2],
    path[-1, 6],
    converged,
    ready - start,
    done - ready,
    pieces,
    status=flag.name,
    scheme=o.scheme,
    nodes=len(path),
    iterations=nlp.LastIterNum,
    function_s=nlp.LastFuncTime,
    linear_algebra_s=nlp.LastKKTTime,
    meshes=max(1, len(phase.getMeshIters())),
)
