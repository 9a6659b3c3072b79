"""`solve` and `simulate`: they choose the meshes and the solver, and say what came of it."""
