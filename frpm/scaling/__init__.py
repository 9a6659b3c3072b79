"""Offsets and scales that bring the NLP's variables, constraints and objective near 1.

Start at `rules.py`: it has `choose_scaling`, and lists every rule in the order in which it applies.
The rules are in `from_dynamics.py`, `from_constraints.py` and `quadratic_model.py`.
`strategy/rescaling.py` corrects the scales that a solution shows to be far off.
"""
