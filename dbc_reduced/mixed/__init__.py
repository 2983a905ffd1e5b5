"""The saddle-point method of Karkulik (arXiv:1811.09251), which checks the reduced one.

It shares the model's forms with the reduced method, and nothing that solves or judges. From the top down:

    method      sequential quadratic programming, and the verdict
    bounds      one quadratic programme: active sets, the Moreau–Yosida path, an interior point method
    saddle      one linear saddle-point system, and an estimate of its solution's error
    lagrangian  the unknowns, and the Lagrangian's gradient and Hessian
    feasible    points that satisfy the equations, for the start and the line search
    equations   the state equation and that of the extension, over all levels in time
    forward     the state for a given control, at one level
    direct      the sparse direct solver
    accuracy    the measure of an error
    size        the memory that the system needs
"""
