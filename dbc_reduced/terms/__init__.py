"""The parts of a cost, as functions of the nodal values. Both methods evaluate these."""
