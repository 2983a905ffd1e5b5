"""The discrete problem, mostly in UFL. Nothing here solves."""
