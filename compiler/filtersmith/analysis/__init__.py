"""What a system's sensors can and cannot tell."""
