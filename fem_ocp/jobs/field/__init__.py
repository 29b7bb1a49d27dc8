"""A control field: the model as the all-at-once solver takes it, and the choice between that and Newton–CG."""
