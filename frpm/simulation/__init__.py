"""Simulation: propagate given controls or a feedback law through the user's own functions.

`run.py` takes the phases in order. For each, `controls.py` gives u(t, x), `endings.py` says when it
ends, `propagation.py` integrates it, and `fitting.py` puts the result on Radau segments.

`stops.py` finds the pulses that a step could pass over, and `path_limits.py` the limits that a
propagation violates. Correction uses both too. `programs.py` traces what is to be searched.
"""
