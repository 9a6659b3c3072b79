"""Trajectory databases: one problem, solved for many values of its parameters.

`run.sweep` takes these steps:

1. `plans` lists the cases. `targets` says what is varied, and `case_files` reads cases from CSV.
2. `preparation` compiles the problem. If the file exists, `identity` checks that it holds this
   same sweep, and the cases in it count as done.
3. `coordinator` takes batches from `schedule`, sends them to a pool of `frpm.workers`, and passes
   the results to `store`. At the end, `branches` finds the cases to solve again from a better one.
4. `worker` solves each case of a batch, warm-started from its nearest solved neighbour.

`format` defines the SQLite file. `database` reads it, with `interpolation` and `plots`.

Why a case is quick. The varied constants are pinned variables of the NLP
(`collocation/parametric.py`). A bound, an end value or a time that such a constant stands for
becomes a constraint, so a new value changes nothing but that variable, and the NLP and its KKT
ordering are built once. A case starts from its neighbour's variables and multipliers, and takes a
predictor step along the sensitivities. That step reuses the final factorization of the worker's
last case, which lies close by, and so costs only a back-substitution. Full Newton steps then
correct it (`solvers/native/predictor_corrector.py`). They hold each bound's slack times its
multiplier at the last barrier parameter, and so may cross a bound where an interior-point step
would stop short. If they do not converge to a point with the inertia of a minimum, the case gets an
ordinary warm-started solve, and then a cold one (`PreparedProblem.solve_for`). Every case gets the
error estimate between the nodes.

Why a sweep survives. Neighbours come from the database, which keeps memory flat and makes a resumed
sweep like any other; a worker holds only its latest few megabytes of solutions. One process writes
the database and solves no case, so a model that crashes costs only a worker.
"""
