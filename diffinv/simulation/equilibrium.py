def settled(problem):
    return problem
