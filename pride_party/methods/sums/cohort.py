"""What a hidden holder knows of a contributor's columns among its own people."""

from dataclasses import replace

import numpy as np

from pride_party.methods.sums.received import PeerSums
from pride_party.methods.sums.request import Request
from pride_party.privacy.cohort_counts import COUNT_STEPS
from pride_protocol.v1.peer_pb2 import SketchHeader


def in_cohort(peer: PeerSums, request: Request) -> PeerSums:
    header = SketchHeader()
    header.CopyFrom(peer.header)
    header.rows = len(request.fitted)
    counts = np.array(peer.release.counts) / COUNT_STEPS
    sigma = peer.release.counts_sigma / COUNT_STEPS
    for marginal in header.marginals:
        own, counts = np.split(counts, [len(marginal.points)])
        if not len(own):
            continue
        kept = own > 2 * sigma
        kept[own.argmax()] = True
        points = np.array(marginal.points)[kept]
        shares = np.maximum(own[kept], 1e-9)
        marginal.points[:] = points.tolist()
        marginal.shares[:] = (shares / shares.sum()).tolist()
    return replace(peer, header=header)
