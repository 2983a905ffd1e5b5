"""The reduced method: boundary values in, cost and gradient out, through the tape."""
