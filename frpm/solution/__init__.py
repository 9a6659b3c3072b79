"""The data of a result, and the checks on it. No file and no picture is made here.

The data:       data (start here), trajectory, derived_outputs, record, fit, sensitivity
In time:        grid, radau; and for use in another model, traced_trajectory, piecewise, periodicity
Its sizes:      sizes, phase_sizes
Its errors:     error_estimate, features, timing, excursions, extremes, accuracy
Its optimality: minimum_principle, finite_steps, staircases, ranking
A second check: propagation, verification
The verdict:    assessment, trajectory_checks, verdict
For display:    wording, positions
"""
