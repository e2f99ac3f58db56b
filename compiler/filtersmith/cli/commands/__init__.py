"""One file for each command, which bears its name. None imports more than click until it runs."""
