"""What the state is to achieve."""
