"""Reads users' files, and writes ours without ever leaving half of one."""
