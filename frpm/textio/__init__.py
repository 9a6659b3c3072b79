"""Read CSV as people write it, and write files atomically.

sheets.py turns a file into rows of text cells, with workbooks.py for Excel's, and writes CSV.
cells.py reads a cell as a number, and headings.py reads one as a name and a unit. files.py tells a
file's kind and replaces it.
"""
