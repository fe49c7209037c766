"""Each method's description. Looking one up loads no compiled code."""

from pride_party.methods.interface.description import Description
from pride_party.methods.sketches import description as sketches
from pride_party.methods.sums.description import SumsDescription
from pride_protocol.choices import Method
from pride_protocol.spec import RunSpec

DESCRIPTIONS: dict[Method, Description] = {
    Method.PRIDE: sketches.SketchDescription(),
    Method.KERNEL: sketches.KernelDescription(),
    Method.SUMS: SumsDescription(),
    Method.PAPER: sketches.PaperDescription(),
    Method.DUAL_LOCO: sketches.NoiselessDescription(),
    Method.LOCAL: sketches.LocalDescription(),
}


def description_of(spec: RunSpec) -> Description:
    """The description of the method of a run that this party has accepted."""
    return DESCRIPTIONS[spec.method]
