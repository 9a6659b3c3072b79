"""A solution as one self-contained HTML page, and as a notebook's display.

    page.py            the page: its list of `SECTIONS`, and the file
    notebook.py        the short form that a notebook shows under a cell
    header.py          the verdict and the key figures, with which both begin
    time_histories.py  sections: states, controls, outputs, constraints and costates along time
    path.py            section: a position's path, to equal scales
    fit.py             section: a fit's estimates and residuals
    numerics.py        sections: checks, propagation error, mesh, convergence and Jacobian sparsity
    listings.py        sections: tables of phases, parameters, constraints and settings
    chart.py           a chart as inline SVG, as Matplotlib takes seconds for a page of panels
    markup.py          HTML tags and tables, which escape all text
    page.css           the page's style
    readout.js         its one script, which shows the values under the pointer

To add a section, write a function that takes a `CheckedSolution` and yields `Html`, and list it in
`SECTIONS`. The verdict and the rows that the command prints too come from `solution/verdict.py` and
`solution/wording.py`.
"""
