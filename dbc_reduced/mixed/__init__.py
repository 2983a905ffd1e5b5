"""The saddle-point method of Karkulik (arXiv:1811.09251), which checks the reduced one."""
