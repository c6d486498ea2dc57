"""Panels in many files, or too large for memory: grouped by person into blocks on disk."""
