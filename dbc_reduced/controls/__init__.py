"""Which values are unknown, what limits them, and the norm that measures them."""
