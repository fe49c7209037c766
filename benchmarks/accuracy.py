"""The tables of benchmarks/README.md. Name the ones to make, or none for all."""

import sys
from dataclasses import replace

import numpy as np

from benchmarks import effects, hidden, papers
from benchmarks.confounder import SHAPES, confounded
from benchmarks.panel import load_panel
from benchmarks.studies import show
from pride_lab.study import build_model, relative_error
from pride_party.data.table import DataError
from pride_party.model.intervals import QUANTILE
from pride_protocol.choices import Method
from pride_protocol.errors import PrideError
from pride_protocol.spec import RunSpec, Width

OURS = (Method.PRIDE, Method.KERNEL)


def median_error(entry, spec, runs):
    pooled = entry.study.pooled.run(entry.spec(Method.LOCAL))
    return np.median([relative_error(entry.study.run(spec), pooled) for _ in range(runs)])


def panel():
    """The best `paper` is the best of 24 pairs of λ and τ_subs, picked with hindsight."""
    entries = load_panel()
    show("Set", "`local`", "`paper`", "best `paper`", "`pride`", "`kernel`")
    rows = []
    for name, entry in entries.items():
        tried = [
            entry.spec(Method.PAPER, penalty=entry.penalty * factor, tau_subs=Width(percent, True))
            for factor in (0.3, 1, 2, 4, 8, 16)
            for percent in (1, 5, 20, 70)
        ]
        best = min(tried, key=lambda spec, entry=entry: median_error(entry, spec, 2))
        specs = [entry.spec(Method.LOCAL), entry.spec(Method.PAPER), best, *map(entry.spec, OURS)]
        rows.append([median_error(entry, spec, 15 if spec.epsilon else 1) for spec in specs])
        show(name, *rows[-1])
    for label, column in (("Gain over `paper`", 1), ("Gain over the best `paper`", 2)):
        show(label, *np.exp(np.log(np.array(rows)[:, [column]] / rows).mean(axis=0)))


def epsilons():
    """Our error over that of `local`."""
    grid = (0.5, 1, 20)
    entries = load_panel()
    show("Set", *(f"`{method}`, ε = {epsilon}" for method in OURS for epsilon in grid))
    for name, entry in entries.items():
        local = median_error(entry, entry.spec(Method.LOCAL), 1)
        specs = [entry.spec(method, epsilon) for method in OURS for epsilon in grid]
        show(name, *(median_error(entry, spec, 9) / local for spec in specs))


def first_party(study, spec):
    own, received = study.parties[0].encode(), {"1": study.release(1, spec)}
    return build_model(own, study.outcome(spec), received, spec)


def confounder_fits(count, seeds, loss="squared", shape="normal", method=Method.PRIDE):
    options = {"loss": loss, "method": method, "time": "time" if loss == "cox" else None}
    spec = RunSpec.from_options("study", "y", epsilon=5, delta=1e-5, **options)
    for seed in range(seeds):
        study, truth = confounded(count, seed, loss, shape)
        yield first_party(study, spec), truth


def rows():
    """The distance from the true coefficients, over their norm."""
    counts = (1000, 10_000, 100_000, 1_000_000)
    show("Loss, confounder, method", *(f"{count:,}" for count in counts))
    cases = [("squared", "normal", Method.PAPER), ("logistic", "normal", Method.PRIDE)]
    for case in [*cases, *(("squared", shape, Method.PRIDE) for shape in SHAPES)]:
        cells = []
        for count in counts:
            fits = confounder_fits(count, 7 if count > 100_000 else 15, *case)
            cells.append(
                np.median([relative_error(m.fit(1e-5).weights[:5], t) ** 0.5 for m, t in fits])
            )
        show(", ".join(case), *cells)


def coverage(runs=100):
    """Each cell: of the first party's five coefficients, and of the confounded one alone."""
    counts = (2000, 20_000)
    show("Loss, confounder", *(f"{count:,} rows" for count in counts))
    cases = [(loss, "normal") for loss in ("logistic", "poisson", "cox")]
    for case in [
        *cases,
        *((loss, "mostly zero") for loss in ("logistic", "poisson")),
        *(("squared", shape) for shape in SHAPES),
    ]:
        cells = []
        for count in counts:
            found = [(m.infer(0), truth) for m, truth in confounder_fits(count, runs, *case)]
            hits = np.array(
                [
                    abs(f.centres[:5] - truth) <= QUANTILE * f.standard_errors[:5]
                    for f, truth in found
                ]
            )
            cells.append(f"{hits.mean():.0%}; {hits[:, 0].mean():.0%}")
        show(", ".join(case), *cells)


def validation():
    """The first party's error on a fifth of the rows at its chosen λ, over that at the best λ."""
    entries = load_panel()
    show("Set", "ε = 1", "ε = 5")
    for name, entry in entries.items():
        show(name, *(np.median([regret(entry, e, seed) for seed in range(9)]) for e in (1, 5)))


def regret(entry, epsilon, seed):
    spec, study = entry.spec(Method.PRIDE, epsilon), entry.study
    outcome = study.outcome(spec)
    held = np.random.default_rng(seed).permutation(len(outcome)) % 5 == 0
    seen = replace(outcome, response=np.where(held, np.nan, outcome.response))
    model = build_model(study.parties[0].encode(), seen, study.exchange(spec)[0], spec)
    curve = model.validate()
    errors = [
        np.mean((model.predict(model.fit(p)) - outcome.response)[held] ** 2)
        for p in curve.penalties
    ]
    return errors[curve.best] / min(errors)


def main(names: list[str]) -> None:
    tables = {
        table.__name__: table
        for table in (
            *effects.TABLES,
            *papers.TABLES,
            *hidden.TABLES,
            panel,
            epsilons,
            rows,
            coverage,
            validation,
        )
    }
    if unknown := [name for name in names if name not in tables]:
        sys.exit(f'Error: There is no table "{unknown[0]}". Name any of: {", ".join(tables)}.')
    for name in names or tables:
        print(f"\n{name}\n", flush=True)
        try:
            tables[name]()
        except (DataError, PrideError) as error:
            sys.exit(f"Error: {error}")


if __name__ == "__main__":
    main(sys.argv[1:])
