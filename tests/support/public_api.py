"""The members of public classes that other packages of frpm read. They are no part of the API."""

INTERNAL = {
    "Correction": [
        "assessment",
        "has_trajectory",
        "measures",
        "of",
        "propagation",
        "unknown_units",
    ],
    "Family": ["plot_options", "restored", "trajectories"],
    "Feedback": ["gains", "phase_laws"],
    "Database": ["counts", "header"],
    "PhaseSolution": ["derived", "sample", "trajectory"],
    "Solution": [
        "derived",
        "model",
        "of",
        "places_of",
        "record",
        "scaling",
        "sensitivities",
        "take_record",
        "take_trajectory",
        "trajectory",
        "verification",
    ],
    "Verification": ["error_history"],
}
