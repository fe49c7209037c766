"""What a run needs of its members, so that sites can upgrade one at a time.

A capability is the name of a field of `RunSpec`, or of one of its enum values, that the first
release of PrIDE lacks. What a run needs and what a daemon has are both read off the protos, so a
new parameter appears in both without further code.

Protobuf ignores fields that it does not know, and one such field might narrow a release. So a
daemon refuses a run with a need that it lacks, or with a field that it does not read. The first
release does not look, and so a run with any need carries its method where that release cannot
find it.
"""

from collections.abc import Collection
from copy import deepcopy

from pride_protocol.errors import UsageError
from pride_protocol.v1 import run_pb2 as wire

OPTIONAL_COMPARISON = "optional_comparison"
"""The capability of a hub to let holders keep their responses out of the match. No run needs it."""

KEPT_MATCHES = "kept_matches"
"""The capability to use an earlier run's match again. No run needs it, but it adds a step to the
match if all members have it."""

RELAY = "relay"
"""The capability to use the relay. A member without it finds a plan invalid if any pair in that
plan needs the relay."""

NO_PENALTY = "no_penalty"
"""The capability to fit with λ = 0, which is a new value of an old field."""

FIRST_RELEASE = frozenset(
    {
        *("dataset", "response", "loss", "method", "unit", "epsilon", "delta", "penalty", "solver"),
        *("tau_subs_columns", "tau_subs_percent"),
        *("LOSS_SQUARED", "LOSS_LOGISTIC", "LOSS_POISSON", "LOSS_SMOOTH_HINGE"),
        *("METHOD_PRIDE", "METHOD_PAPER", "METHOD_DUAL_LOCO", "METHOD_LOCAL", "METHOD_KERNEL"),
        *("UNIT_CELL", "UNIT_RECORD", "SOLVER_AUTO", "SOLVER_SDCA", "SOLVER_NEWTON"),
    }
)
"""The fields and enum values of PrIDE's first release, which every daemon has. Never add to it."""

_BOOKKEEPING = frozenset({"needs", "method_with_needs"})
"""The fields of `RunSpec` that carry its needs, and are not capabilities themselves."""

_UNKNOWN_PARAMETER = "The run has a parameter that this version of PrIDE lacks. Upgrade it."


def supported() -> set[str]:
    """The capabilities of this version."""
    names = {OPTIONAL_COMPARISON, KEPT_MATCHES, RELAY, NO_PENALTY}
    for field in wire.RunSpec.DESCRIPTOR.fields:
        values = field.enum_type.values if field.enum_type else ()
        names |= {field.name, *(value.name for value in values if value.number)}
    return names - FIRST_RELEASE - _BOOKKEEPING


def write_needs(spec: wire.RunSpec) -> None:
    """Write into a new `spec` what it needs, and if it needs anything, move its method."""
    used = {NO_PENALTY} if spec.HasField("penalty") and not spec.penalty else set()
    used.update(need for analysis in spec.also for need in analysis.needs)
    for field, value in spec.ListFields():
        used.add(field.name)
        if field.enum_type:
            numbers = value if field.is_repeated else [value]
            used.update(field.enum_type.values_by_number[number].name for number in numbers)
    if needs := used - FIRST_RELEASE:
        spec.needs[:] = sorted(needs)
        spec.method_with_needs = spec.method
        spec.method = wire.METHOD_UNSPECIFIED


def check_understood(spec: wire.RunSpec) -> None:
    """Refuse a received `spec` of which this version would miss any part."""
    if lacking := describe_lack(spec, supported()):
        raise UsageError(f"The run needs {lacking}, which this version of PrIDE lacks. Upgrade it.")
    known = deepcopy(spec)
    known.DiscardUnknownFields()
    if known.ByteSize() != spec.ByteSize():
        raise UsageError(_UNKNOWN_PARAMETER)


def check_nothing_dropped(received: wire.RunSpec, kept: wire.RunSpec) -> None:
    """Refuse a `received` spec with a field that the protos know, but the code has not `kept`.

    Four fields may be absent. The method may have moved to its other field, a method without noise
    drops ε, and `missing` and `cross_validate` are left out where they only repeat a default.
    """
    before, after = ({field.name for field, _ in spec.ListFields()} for spec in (received, kept))
    if before - after - _BOOKKEEPING - {"method", "epsilon", "missing", "cross_validate"}:
        raise UsageError(_UNKNOWN_PARAMETER)


def describe_lack(spec: wire.RunSpec, capabilities: Collection[str]) -> str:
    """The needs of the `spec` that are not among these `capabilities`, in words. Empty if none."""
    lacking = [need for need in spec.needs if need not in capabilities]
    return ", ".join(repr(need[:40]) for need in lacking[:10])
