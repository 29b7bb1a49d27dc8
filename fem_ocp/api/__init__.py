"""What a caller names: `ControlProblem`, and the checks of which of its arguments go together."""
