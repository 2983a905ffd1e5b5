"""The reduced method in time: the sweeps, and what is known of the Hessian without them."""
