"""The outer linear solver: FGMRES or iterative refinement, its options and its memory."""
