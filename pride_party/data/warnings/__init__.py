"""Warnings on a table that was read. A warning depends on cells, so only the owner sees it."""
