"""Figures. They do not use pyplot, so they need no display and leave no global state."""
