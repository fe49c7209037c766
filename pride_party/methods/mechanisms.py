"""Each method's mechanism. The table has no default: a party refuses a method that it lacks."""

from pride_party.config import Dataset
from pride_party.methods.interface.mechanism import Mechanism
from pride_party.methods.sketches.mechanisms import Kernel, Local, Noiseless, Paper, Pride
from pride_party.methods.sums.mechanism import Sums
from pride_protocol.choices import Method
from pride_protocol.errors import UsageError
from pride_protocol.spec import RunSpec

MECHANISMS: dict[Method, Mechanism] = {
    Method.PRIDE: Pride(),
    Method.KERNEL: Kernel(),
    Method.SUMS: Sums(),
    Method.PAPER: Paper(),
    Method.DUAL_LOCO: Noiseless(),
    Method.LOCAL: Local(),
}


def mechanism_of(spec: RunSpec) -> Mechanism:
    """The mechanism of the run's method. Without one, the run is invalid."""
    if spec.method not in MECHANISMS:
        raise UsageError(f"This version of PrIDE cannot run the method {spec.method}.")
    return MECHANISMS[spec.method]


def sending_mechanism(spec: RunSpec, dataset: Dataset) -> Mechanism:
    """The mechanism by which this data set is released. A `public` one needs no noise."""
    mechanism = mechanism_of(spec)
    return Noiseless() if dataset.public else mechanism
