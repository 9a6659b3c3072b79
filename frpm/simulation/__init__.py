"""Simulation: propagate given controls or a feedback law through a problem's dynamics.

`simulator.py` takes the phases in order. `initial_states.py` says where each starts, `controls.py`
gives its command c(t, x), and `endings.py` says when it ends. `closed_loop.py` joins those to the
dynamics, `loop_graph.py` does so for the compiled integrator, and `propagation.py` integrates them.
The flight then becomes one of two results:

    result.py    The solution of `frpm.simulate`, on the Radau segments that `fitting.py` finds
    digest.py    A case of a Monte Carlo run: its extremes, broken limits and coarse trajectory

`stops.py` finds the pulses that a step could pass over, and `path_limits.py` the limits that a
propagation violates. Correction uses both too.
"""
