"""From a file's fields to IDs, numbers and words, before any column has a type."""
