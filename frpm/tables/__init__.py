"""Look-up tables, and the standard atmosphere (atmosphere.py, upper_atmosphere.py).

A table is a formula that reads fixed arrays (lookup.py), so a model traces it like any other code.
`Table` checks its data (checks.py) and fits a spline (splines.py, monotone.py). A file's entries
are first found (csv_layouts.py), put on a grid (gridding.py) and perhaps completed (ragged.py).
seams.py tells the joins of a smooth curve's pieces from the corners of a model.
"""
