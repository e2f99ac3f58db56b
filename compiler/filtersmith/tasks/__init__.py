"""What each command does, as a Python call. These stand on all the stages."""
