"""The Radau pseudospectral method: grids, the NLP, costates, and mesh refinement."""
