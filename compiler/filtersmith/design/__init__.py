"""Stage 3: from a System to a Filter, with one file for each method."""
