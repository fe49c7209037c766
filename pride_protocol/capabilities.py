"""What a run needs of its members, so that sites can upgrade one at a time.

A capability is the name of a field of `RunSpec`, or of one of its enum values, that the first
release lacks. Both what a run needs and what a daemon has are read off the protos, so a new
parameter cannot be forgotten.

Protobuf ignores fields that it does not know, and one such field might narrow a release. So a
daemon refuses a run with a field or a need that it does not know. The first release does not look,
and so a run with any need carries its method where that release cannot find it.
"""

from collections.abc import Collection

from google.protobuf.unknown_fields import UnknownFieldSet

from pride_protocol.errors import UsageError
from pride_protocol.v1 import run_pb2 as wire

OPTIONAL_COMPARISON = "optional_comparison"
"""No run needs this one. A hub that has it lets holders keep their responses out of the match."""

FIRST_RELEASE = frozenset(
    {
        *("dataset", "response", "loss", "method", "unit", "epsilon", "delta", "penalty", "solver"),
        *("tau_subs_columns", "tau_subs_percent"),
        *("LOSS_SQUARED", "LOSS_LOGISTIC", "LOSS_POISSON", "LOSS_SMOOTH_HINGE"),
        *("METHOD_PRIDE", "METHOD_PAPER", "METHOD_DUAL_LOCO", "METHOD_LOCAL", "METHOD_KERNEL"),
        *("UNIT_CELL", "UNIT_RECORD", "SOLVER_AUTO", "SOLVER_SDCA", "SOLVER_NEWTON"),
    }
)
"""What every daemon has. It never grows."""


def supported() -> set[str]:
    """The capabilities of this version."""
    names = {OPTIONAL_COMPARISON}
    for field in wire.RunSpec.DESCRIPTOR.fields:
        values = field.enum_type.values if field.enum_type else ()
        names |= {field.name, *(value.name for value in values if value.number)}
    return names - FIRST_RELEASE - {"needs", "method_with_needs"}


def state_needs(spec: wire.RunSpec) -> None:
    """Write into a new `spec` what it needs, and if it needs anything, move its method."""
    used = set()
    for field, value in spec.ListFields():
        used.add(field.name)
        if field.enum_type:
            used.add(field.enum_type.values_by_number[value].name)
    if needs := used - FIRST_RELEASE:
        spec.needs[:] = sorted(needs)
        spec.method_with_needs, spec.method = spec.method, wire.METHOD_UNSPECIFIED


def check_understood(spec: wire.RunSpec) -> None:
    """Refuse a received `spec` of which this version would miss any part."""
    if lacking := lacked(spec, supported()):
        raise UsageError(f"The run needs {lacking}, which this version of PrIDE lacks. Upgrade it.")
    if len(UnknownFieldSet(spec)):
        raise UsageError("The run has a parameter that this version of PrIDE lacks. Upgrade it.")


def lacked(spec: wire.RunSpec, capabilities: Collection[str]) -> str:
    """The needs of the `spec` that are not among these `capabilities`, in words. Empty if none."""
    lacking = [need for need in spec.needs if need not in capabilities]
    return ", ".join(repr(need[:40]) for need in lacking[:10])
