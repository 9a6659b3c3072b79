"""Solve a model as it was written, by way of an equivalent one that suits Newton's method.

The model's graph shows its corners and its jumps. From it frpm derives a smooth problem with the
same optimum, solves that by the usual pipeline, and gives the result back in the user's variables
and phases.

    graphs.py        Evaluate and copy the graph of a phase, or of the ends
    corners.py       abs, min, max, a table's knot, a norm, an angle: the smooth form of each
    switches.py      Where a trajectory crosses a surface on which the model jumps
    smooth.py        The model with those corners lifted and a phase for each branch; the maps
    revision.py      Which corners and which crossings: it is decided as the solve goes on
    independent.py   The model along a monotone state, in place of time
    results.py       The solution of an equivalent, as one of the user's model

`model/restated.py` builds each new model.
"""
