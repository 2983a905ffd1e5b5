"""The discrete problem that both methods solve. Nothing here solves a system."""
