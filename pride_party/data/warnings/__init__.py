"""Warnings on a table that was read. They depend on cells, so only the owner sees them."""
