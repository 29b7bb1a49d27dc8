"""The parts of the multigrid on the coupled system."""
