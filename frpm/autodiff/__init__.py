"""Derivatives of a user's functions, which are written in plain Python and NumPy.

A solve takes each function through four steps:

    function --trace--> graph --differentiate--> derivative graph --compile--> machine code

1. Trace (`tracing/`). The function runs on traced numbers, which record each operation, once for
   each path through its branches. The paths merge into one graph (`graph.py`), which is compared
   with the function before it is trusted.
2. Differentiate (`differentiate.py`). Dual arithmetic on the graph adds nodes for the Jacobian and
   the Hessian. An entry that gets no node is zero everywhere, which gives the sparsity patterns.
3. Compile (`emit.py`). The graph becomes one LLVM loop over points. `kernels.py` caches that
   loop, also on disk, or interprets the graph in NumPy where compiling would not pay.
4. Evaluate (`functions.py`). The rest of frpm sees a `PointFunction`: values, sparse Jacobian and
   sparse Hessian at many points, whichever scheme is behind them.

Every solve traces anew, and every cache is keyed on the graph. So a global that has changed gives
a new graph and a new kernel, while a constant of the problem is an input and compiles nothing.

The arithmetic, which traced and dual numbers share:

    rules.py         The primitive operations and their partial derivatives; the type `Scalar`
    elementwise.py   NumPy's elementwise functions, in terms of the primitives
    overrides.py     Other NumPy functions, such as np.interp and np.linalg.solve
    arrays.py        Arrays of traced or dual numbers, and NumPy's dispatch on them
    operators.py     Python's operators
    intervals.py     The same graph on intervals, to bound it between two points

Functions within functions, such as the equations of `frpm.find_root` in a model:

    implicit.py      The `root` step, and its derivatives by the implicit function theorem
    newton.py        The compiled iteration that gives its value
    calls.py         A program or a root, on plain, traced or dual numbers
    repeated.py      One small function, applied to many groups of variables
    plain_calls.py   Marks the calls on floats that must match a graph

The other ways to a derivative:

    dual.py          `frpm.Dual` and `frpm.HyperDual`, which need no graph
    complex_step.py  The complex step
    differences.py   Finite differences, also for a function that cannot be traced
    schemes.py       The names of the schemes, the stencils and the choice of step
    taylor.py        Taylor arithmetic for any order, with `monomials.py` and `taylor_loops.py`
    at_point.py      Dense derivatives at one point, for `frpm.derivative` and the correctors

To support another NumPy function, write it in `ELEMENTWISE` or `OVERRIDES`. A new primitive needs
a `Rule`, a branch in `taylor_loops._operate` and, unless `math` has it, a case in `emit.py`.
"""
