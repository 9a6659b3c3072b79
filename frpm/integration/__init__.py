"""Numerical integration of ODEs: two integrators, variational equations and event location.

`compiled_integrator` runs traced models, for shooting and correction. `scipy_integrator` calls the
user's own Python functions, for simulation and as the independent check of a solution.

ode, tableaus, stepper      The compiled integrator's types, its methods and its loop
model_calls, rounding       How that loop calls a model, and the noise in what it returns
motion, right_hand_sides    The equations of motion, in normalized time and with perturbations
variational                 Their derivatives of any order
held_branches               A model that switches, made smooth between its events
event_search, saltation     Where those events are, and how derivatives jump across them
events                      The changes of branch in time alone, or along a known trajectory
"""
