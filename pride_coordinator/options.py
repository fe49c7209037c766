"""The flags of a run beside its question, for `pride-coordinator run` and `pride-lab run`."""

from typing import Annotated

from typer import Option

from pride_protocol.choices import Loss, Method, Solver, Unit

ResponseOption = Annotated[str, Option(metavar="COLUMN", help="The column to explain.")]
LossOption = Annotated[
    Loss, Option(help="For a number, two classes, a count, survival, or a classifier.")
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
    Unit, Option(help="What the guarantee hides: one cell, or one person's whole row.")
]
EpsilonOption = Annotated[
    float | None,
    Option(metavar="E", help="What the run may cost each party. Methods with noise need it."),
]
DeltaOption = Annotated[float, Option(metavar="D", help="The δ of the guarantee, below 0.5.")]
TauOption = Annotated[
    str,
    Option(
        metavar="40|5%|auto",
        help="Columns in each sketch, or a percentage of its party's features.",
    ),
]
LambdaOption = Annotated[
    str | None,
    Option(
        "--lambda", metavar="0|0.1|cv", help="The ridge penalty. Default: cv, or 0 with --effect."
    ),
]
SolverOption = Annotated[Solver, Option(help="How each party solves its local problem.")]
