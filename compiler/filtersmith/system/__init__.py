"""Stage 2: one linear state-space form, symbolic in the parameters, and its numbers."""
