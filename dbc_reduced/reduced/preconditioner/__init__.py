"""A model P of the reduced Hessian that takes no PDE solve. docs/preconditioner.md derives it."""
