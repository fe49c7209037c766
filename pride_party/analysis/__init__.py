"""What all methods share: from terms to columns, and from a model to a result and its verdict."""
