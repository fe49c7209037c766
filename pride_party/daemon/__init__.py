"""Serving: the process, its control stream, its two servicers and renewal."""
