"""Sums of products between two parties, by oblivious transfer. docs/proofs.md has the argument.

The holder has bits, and the contributor a vector for each bit. The holder ends with sums of the
vectors of its set bits, plus masks that only the contributor knows. Nothing here has had an
outside audit.
"""
