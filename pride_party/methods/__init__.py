"""The methods: what a party releases, how that crosses to a holder, and how the holder fits it.

The rest of the party finds a run's method in `mechanisms` or `descriptions`, and calls it through
`interface`. It never asks which method that is. The proofs of sensitivities are in `privacy`.
"""
