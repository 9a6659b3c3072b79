"""The flipped Radau pseudospectral method, whole. docs/pseudospectral.md introduces it.

The NLP:        transcription (start here), nlp_layout, placements, damping, stretching
Its structure:  stages, long_segments
Into and out:   meshes, warm_start, extraction (the costate map)
The pipeline:   method (start here), run, recoveries, assessment, diagnosis, not_finite,
                nonsmooth
The next mesh:  first_mesh, sequencing (to a fixed mesh), adaptation, refinement, chatter,
                constant_pieces, junctions, timed_breaks
Reformulations: redundancy and dependence, kink_smoothing, revival
Given times:    sample_terms, relaxed_fit
Other values:   kept_nlp (re-solves), sensitivity, switching
"""
