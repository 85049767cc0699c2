"""Run the chosen method on a problem, check what it claims, and build the result."""


def run(problem, settings):
    raise NotImplementedError("the engine is being written")
