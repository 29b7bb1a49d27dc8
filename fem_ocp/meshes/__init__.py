"""Mesh files in: read on one rank, clean, build a DMPlex, distribute, curve."""
