"""The flags of a run beside its question, for each command that starts one.

A flag that is not given is None, so that a plan can give the option in its place.
"""

from pathlib import Path
from typing import Annotated, Any

from typer import Option

from pride_protocol.choices import Loss, Method, Solver, Unit

PlanOption = Annotated[
    Path | None,
    Option(
        metavar="FILE",
        help="A TOML file with any of these options, and further analyses. Flags override it.",
    ),
]
ResponseOption = Annotated[str | None, Option(metavar="COLUMN", help="The column to explain.")]
LossOption = Annotated[
    Loss | None,
    Option(help="For a number, two classes, a count, survival, or a classifier. Default: squared."),
]
MethodOption = Annotated[
    Method | None,
    Option(
        help="sums, pride and kernel are differentially private. paper is the algorithm as "
        "printed, dual-loco adds no noise, and local exchanges nothing. Default: pride, or sums "
        "with --effect."
    ),
]
UnitOption = Annotated[
    Unit | None,
    Option(help="What the guarantee hides: one cell, or one person's whole row. Default: cell."),
]
EpsilonOption = Annotated[
    float | None,
    Option(metavar="E", help="What the run may cost each party. Methods with noise need it."),
]
DeltaOption = Annotated[
    float | None, Option(metavar="D", help="The δ of the guarantee, below 0.5. Default: 1e-06.")
]
TauOption = Annotated[
    str | None,
    Option(
        metavar="40|5%|auto",
        help="Columns in each sketch, or a percentage of its party's features. Default: auto.",
    ),
]
LambdaOption = Annotated[
    str | None,
    Option(
        "--lambda", metavar="0|0.1|cv", help="The ridge penalty. Default: cv, or 0 with --effect."
    ),
]
SolverOption = Annotated[
    Solver | None, Option(help="How each party solves its local problem. Default: auto.")
]
HideOption = Annotated[
    str | None,
    Option(
        metavar="PARTY",
        help="Let nobody else learn which people this party has. The run then has two parties.",
    ),
]
DatasetOption = Annotated[
    str | None, Option(metavar="NAME", help="The data set, as the parties name it.")
]
PartiesOption = Annotated[
    list[str] | None, Option(metavar="A,B", help="By default, all that offer the data set.")
]
PurposeOption = Annotated[
    str | None, Option(metavar="TEXT", help="Why the run is wanted, for those who approve it.")
]
ReferenceOption = Annotated[
    str | None, Option(metavar="TEXT", help="The ethics approval or protocol that covers the run.")
]

RELEASE_FLAGS: dict[str, Any] = {
    "loss": LossOption,
    "method": MethodOption,
    "unit": UnitOption,
    "epsilon": EpsilonOption,
    "delta": DeltaOption,
    "tau_subs": TauOption,
    "penalty": LambdaOption,
    "solver": SolverOption,
    "hide_members": HideOption,
}
"""The flags for a run's model and its release, by their keywords."""

FEDERATION_FLAGS: dict[str, Any] = {
    "dataset": DatasetOption,
    "parties": PartiesOption,
    "purpose": PurposeOption,
    "reference": ReferenceOption,
}
"""The flags that only a run between real sites has, by their keywords."""
