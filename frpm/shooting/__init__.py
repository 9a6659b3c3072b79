"""Direct shooting: the controls are splines, and an integrator gives the states.

`shots.py` states the NLP and is the place to start. Then, in the order in which they are used:

    options, splines             the knots and segments, and the controls
    layout, numbering            the NLP's variables and constraints
    dynamics, propagation        the ODE of a leg, and the integration of a phase
    pulses                       the search for what its steps pass over
    sensitivities, adjoints      the Jacobian; the costates and the Hessian
    nlp                          all of that, scaled, as a solver sees it
    method, run, recoveries, refinement, limit_points, checks, assessment
                                 shooting's part in each step of the pipeline
    extraction                   the solution as a trajectory
    as_a_start                   a rough solution, as collocation's last resort
"""
