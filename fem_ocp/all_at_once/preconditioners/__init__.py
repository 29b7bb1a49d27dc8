"""RBD, PRESB and the coupled multigrid, and their parts."""
