"""The state equations: spaces and residuals."""
