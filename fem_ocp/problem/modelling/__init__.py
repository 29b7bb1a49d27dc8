"""From the sampled arguments to a model for the stepper: its equation, its objective, its limits and its variables."""
