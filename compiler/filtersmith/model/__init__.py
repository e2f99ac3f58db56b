"""Stage 1: declarations and equations, as the user wrote them."""
