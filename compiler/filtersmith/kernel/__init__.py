"""Stage 4: the operations of one step, in a form that any language can print."""
