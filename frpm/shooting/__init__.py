"""Direct shooting: control splines, flights with sensitivities, and the NLP that they make."""
