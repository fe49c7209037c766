"""Private set intersection and the one-sided match, over any link that carries bytes."""
