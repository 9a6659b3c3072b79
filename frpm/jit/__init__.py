"""Compiled code: how frpm's loops are written for Numba, compiled, and kept on disk.

The modules, in the order in which to read them:

    loops          The decorators `loop` and `inner`, and the annotations that give their types
    views          The arrays and records that such a loop sees, which are simpler than Numba's own
    pipeline       The steps of Numba's compiler that these loops can do without
    machine_code   A model's kernel, from LLVM code to an address
    cache          Machine code on disk, which is never loaded if it is stale or damaged
    first_run      A second process, which shares the compiling after an installation
"""
