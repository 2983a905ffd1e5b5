"""Time-dependent problems: a steady problem at each level, and what joins the levels.

A *stack* is a flat array with this rank's values level after level. Stacks of states have the levels 0 … N.
Stacks of controls have the levels 1 … N, since the initial state is given.
"""
