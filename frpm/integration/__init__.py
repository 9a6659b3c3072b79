"""Compiled Runge-Kutta propagation of a traced program, with perturbations carried along."""
