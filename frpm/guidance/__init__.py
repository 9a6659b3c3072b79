"""Guidance: the feedback law u = u*(t) − K(t)·(x − x*(t)) about a trajectory.

The modules, in the order in which to read them:

    law             The law as data, and as a function that a simulation can trace
    linearization   A phase's functions along the trajectory, with dense derivatives
    riccati         The Riccati equation, from which both kinds of gain come
    regulator       K from weights: the time-varying linear-quadratic regulator
    weights         Q, R and Qf, from every form in which a user may give them
    neighbouring    K from the problem itself: the neighbouring optimum
    arcs            The stretches of an optimum on which the same limits are active
    ends            The second variation of its terminal cost and end conditions
"""
