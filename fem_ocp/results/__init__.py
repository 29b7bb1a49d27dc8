"""Functions, files and pictures out."""
