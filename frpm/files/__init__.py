"""Results in files: saved whole, exported as tables, and read as guesses.

docs/files.md specifies every format. Stored keys never change, so that old files keep opening.

    Saving and loading, with nothing lost
        description.py    a solution as a tree of arrays and some JSON facts, and back
        storage.py        that description in an HDF5 file; also a family, and a feedback law
        hdf5.py           checksums, names and signals, for `storage.py`
        netcdf.py         the dimensions that let xarray open the same file
        packing.py        that description as one string of bytes, for a sweep's database
    Exporting, for other programs
        tabulation.py     a solution as one table along time
        export.py         the choice of a format by the file's ending, and CSV
        matlab.py         MAT
        gain_table.py     a feedback law, in either
        oem.py            a CCSDS Orbit Ephemeris Message: its text
        ephemeris.py      its segments, and the times of their states
        state_vectors.py  its positions and velocities, from a user's names and units
        epochs.py         its dates
    Guesses
        guess_file.py     a saved solution, or a CSV's rows divided among the phases
        guess_sheet.py    a CSV's numbers, from among its titles, units and totals
        guess_columns.py  which column holds which variable

To save a new field, add it to `describe` and `solution_of` in description.py, which both the HDF5
file and the packed form store. Read it as optional, since older files lack it.

To export a new format, write a module like matlab.py, which turns `tabulate`'s table into bytes,
and give it an entry in `FORMATS` in export.py. `Solution.export`, `Family.export` and the command
all go through that table. The OEM stands beside it, as it has arguments of its own and holds only
one solution.
"""
