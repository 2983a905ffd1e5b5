"""The discrete problem, which both methods start from. It defines and differentiates, and finds no state."""
