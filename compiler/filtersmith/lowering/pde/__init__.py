"""Turns equations in fields into equations in the states of a grid, and steps them in time."""
