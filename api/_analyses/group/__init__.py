"""The many-subject model, from a cohort to a result."""
