"""Trajectory databases: one problem, solved or flown for many values of its parameters.

`sweep.py` and `monte_carlo.py` each make a request, and `run.py` takes these steps for it:

1. `plans` lists the cases. `targets` says what is varied, and `case_files` reads cases from CSV.
2. `preparation` compiles the problem. If the file exists, `identity` checks that it holds these
   same cases, and those in it count as done.
3. `coordinator` takes batches from `schedule`, sends them to a pool of `frpm.workers`, and passes
   the results to `store`. At the end, `branches` finds the cases to solve again from a better one.
4. `worker` solves each case of a batch, warm-started from its nearest solved neighbour. The worker
   of `monte_carlo` flies it instead. `columns` makes its row.

`format` defines the SQLite file. `database` reads it, with `interpolation`, `ellipse`, `plots` and
`dispersion_plots`. `load` opens it, or any other saved file.

Why a case is quick. New values change only the numbers of the NLP, so a worker keeps it, with its
KKT ordering and its last factors, as `frpm.prepare` does (`collocation/kept_nlp.py`). A case starts
from its neighbour's variables and multipliers, and takes a few full Newton steps
(`solvers/native/corrector.py`). If they do not converge to a minimum, the case gets an ordinary
warm-started solve, and then a cold one (`PreparedProblem.solve_for`). Every case gets the error
estimate between the nodes.

Why a sweep survives. Neighbours come from the database, which keeps memory flat and makes a resumed
sweep like any other; a worker holds only its latest few megabytes of solutions. One process writes
the database and solves no case, so a model that crashes costs only a worker.
"""
