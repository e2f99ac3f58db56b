"""Stage 5: prints a Kernel. Each language is a folder with a printer and its templates."""
