"""The rates of groups under `cus` or `rus`, from a table that is data to a program.

Equation (10) of docs/model.md gives a layer's rate from its mean SNR s, its cell's number of users
and α. `lookup/` works that table out inside a program, so that it can be differentiated in every
argument, and so compiles anew for each number of dimensions. A command knows its model beforehand.
It builds the table in NumPy, as splines in log s, and compiles only the few kernels that read it.

`transforms.py` says how a rate follows from the moments of z·β / n, `building.py` works those out,
and `table.py` reads the result.
"""
