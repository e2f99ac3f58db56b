"""Maximum likelihood: the filter for each trial, the search, and the standard errors."""
