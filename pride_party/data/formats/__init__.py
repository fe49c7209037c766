"""A reader for each file format: from a file's bytes to its header and its fields."""
