"""From the privacy core's `Sketch` to a header, and from a header to the fit's `Received`."""

import numpy as np
from numpy.typing import NDArray

from pride_party.methods.envelope import Draft, columns_in, printable, symmetric
from pride_party.model.received import UNKNOWN_FIDELITY, Received, ReceivedKernel
from pride_party.privacy.release import Sketch
from pride_protocol.v1.peer_pb2 import SketchHeader


def draft_of(sketch: Sketch, rows: int, features: int) -> Draft:
    """The release of a `sketch` of a table with this shape. The store adds its checksum."""
    is_kernel = sketch.values.ndim == 1
    header = SketchHeader(
        rows=rows,
        columns=rows if is_kernel else sketch.values.shape[1],
        sigma=sketch.sigma,
        features=features,
        is_kernel=is_kernel,
        slopes=[1.0] if sketch.attenuation is None else sketch.attenuation.tolist(),
        doubt=sketch.correlation_error,
        tail=sketch.tail,
        fidelities=[] if sketch.fidelities is None else sketch.fidelities.tolist(),
    )
    if sketch.correlations is not None:
        header.correlations.extend(sketch.correlations[np.triu_indices(header.columns)].tolist())
    scales = sketch.scales if has_each_feature(header) else None
    return Draft(header, sketch, scales=scales, origins=sketch.origins)


def has_each_feature(header: SketchHeader) -> bool:
    """Whether the sketch has a column of its own for each of its sender's features."""
    return header.columns == header.features and not header.is_kernel


def as_received(values: NDArray[np.float32], header: SketchHeader) -> Received:
    """A sketch as a fit takes it. Its `values` are a table, or a symmetric matrix."""
    width = 1 if header.is_kernel else header.columns
    triangle = np.array(header.correlations)
    return (ReceivedKernel if header.is_kernel else Received)(
        values=values,
        sigma=header.sigma,
        features=header.features,
        attenuation=np.broadcast_to(np.array(header.slopes), width),
        correlations=symmetric(triangle, header.columns) if len(triangle) else None,
        correlation_error=header.doubt,
        tail=header.tail,
        fidelities=np.array(header.fidelities or [UNKNOWN_FIDELITY] * width),
        names=tuple(map(printable, header.names)) or None,
        scales=np.array(header.scales) if header.scales else None,
        columns=() if header.sigma else columns_in(header),
    )
