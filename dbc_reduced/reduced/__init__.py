"""The reduced method: the state's solver, the reduced functional on its tape, and the preconditioner."""
