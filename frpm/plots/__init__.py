"""Matplotlib figures of solutions and families.

figures.py   open, label, save and show a figure; the plots of sweeps use it too
curves.py    dense values of all that can be plotted, and the quantities that names pick
solution.py  `Solution.plot`
path.py      `Solution.plot_path`
family.py    `Family.plot`
"""
