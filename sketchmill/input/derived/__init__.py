"""Derived fields are computed from the fields of the input, as `route` is from `path`.

`registry` lists them, `resolution` finds their inputs in a file, and `evaluation` computes them.
The other modules hold their functions, and are imported only when a run uses one of them.
"""
