"""Solve a model as it was written, by way of an equivalent one that suits Newton's method.

The model's graph shows its corners and its jumps. From it frpm derives a smooth problem with the
same optimum, solves that by the usual pipeline, and gives the result back in the user's variables
and phases.

    solve.py               The entry. It chooses the independent variable
    monotone.py            The states that can take the place of time
    independent_model.py   The model along such a state
    independent.py         The maps to and from it

    revision.py            Chooses the smooth form, as the solve goes on
    form.py                That choice, as data
    graphs.py              Evaluates and copies the graph of a phase, or of the ends
    corners.py             The smooth form of abs, min, max, a table's knot, a norm and an angle
    corner_search.py       Which of them a solve needs lifted
    lifting.py             All the corners of one phase together
    exactness.py           Whether a lifted solution is one of the model
    switches.py            Where a trajectory crosses a surface on which the model jumps
    crossing_watch.py      How those crossings change from run to run
    resting.py             Where a solution would do better to slide along such a surface
    smooth_model.py        The model with its corners lifted, and a phase for each branch
    smooth.py              The maps to and from it, with `joining.py`

    results.py             The solution of an equivalent, as one of the user's model

`model/restated.py` builds each new model.
"""
