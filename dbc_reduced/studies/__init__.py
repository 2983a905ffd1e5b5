"""Studies made of several solves: `compare`, `sweep`, `adapt` and `convergence_study`."""
