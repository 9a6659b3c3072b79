"""From what a user declares to the functions that a method evaluates.

A problem goes through three forms:

    Problem          The declarations, with their names and types checked.
                     (declarations.py, phase.py, problem.py)
    NumericProblem   Their bounds, end values and guesses as arrays, for one solve's parameters.
                     (numeric_problem.py, numeric_phase.py, parameters.py, timeline.py, limits.py)
    Model            The user's functions, traced into graphs: a `PhaseModel` for each phase, and
                     one `EndsModel`. (model.py, phase_model.py, ends_model.py)

A model is in the user's units and knows no mesh. Its functions take arrays of shape (n, width),
with one *point* in each row. A point is a flat vector of everything that the functions may read:

    a phase's point   [states, controls, rates of rate-limited controls, t, free parameters]
    the ends' point   [each phase's variables at its start and at its end, instants,
                       free parameters]

The *instants* are the times at which phases start and end (timeline.py). Constants are not part of
a point: they are separate inputs of the graph, so a new value needs no new compilation
(new_values.py).

A *slot* numbers a scalar: first the entries of the point, then each result of each user function.
An *expression* is a weighted sum of slots. Every rate, cost and constraint is one, and
`TracedFunctions` compiles any list of them into a function with derivatives (traced_functions.py).
A `Quantity` is a named vector of expressions, and its limits give `ScalarConstraint`s
(constraints.py).

The rest:

    What a user writes    fields, returns, guesses, measurement, roots, orbits
    Parts of a model      user_function, given_times, restated
    What it shows         sizes, end_facts, switching_functions, angles, table_overruns
    For messages          labels, units
"""
