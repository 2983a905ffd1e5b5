"""Numbers that are passed to a kernel, not compiled into it."""

import firedrake as fd


class Parameter(fd.Constant):
    """UFL orders the operands of a sum by their `repr`. A Constant's holds its value, so new values could
    reorder a form and have it compiled again. This one sorts by age alone.
    """

    def __repr__(self) -> str:
        return f"Parameter({self.count():012d}, {self.dat.data_ro})"
