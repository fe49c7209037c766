"""The tables of benchmarks/README.md that set one effect against the pooled fit, or the truth."""

from functools import partial

import numpy as np

from benchmarks import adversarial, messy
from benchmarks.confounder import confounded
from benchmarks.further_recipes import FURTHER
from benchmarks.hard_recipes import HARD
from benchmarks.panel import fate
from benchmarks.studies import Answer, load_studies, show
from benchmarks.study_recipes import RECIPES
from pride_party.owner.result_data import verdict_of
from pride_protocol.spec import RunSpec


def distance(answers):
    return float(np.sqrt(np.mean([answer.distance**2 for answer in answers])))


def width(answers):
    return float(np.median([answer.standard_error for answer in answers]))


def cell(answers):
    return f"{distance(answers):.2f} ({width(answers):.2f})"


def judged(answers):
    """A `cell`, with the runs called adjusted, and the wrong ones among those if there are any."""
    wrong = sum(answer.is_wrong for answer in answers)
    return f"{cell(answers)} {len(adjusted(answers))}" + f", **{wrong} wrong**" * bool(wrong)


def adjusted(answers):
    return [answer for answer in answers if answer.verdict == "adjusted"]


def show_totals(columns):
    """Each of the `columns` has a list of answers for each study."""

    def row(label, value):
        show(label, "", "", *map(value, columns))

    def share_adjusted(column, is_forecast=None):
        answers = [
            answer
            for some in column
            for answer in some
            if is_forecast is None or is_forecast == (answer.forecast.verdict == "adjusted")
        ]
        return f"{len(adjusted(answers))} of {len(answers)}"

    row(
        "Median",
        lambda c: "{:.2f} ({:.2f})".format(*np.median([[distance(s), width(s)] for s in c], 0)),
    )
    row("Runs called `adjusted`", share_adjusted)
    row("Wrong among those", lambda c: sum(answer.is_wrong for some in c for answer in some))
    if columns[0][0][0].forecast:
        row("`adjusted`, where the forecast said so", lambda c: share_adjusted(c, True))
        row("`adjusted`, where it did not", lambda c: share_adjusted(c, False))
        row(
            "Median width over the forecast's",
            lambda c: f"{np.median([width(s) / (s[0].forecast.width or 1) for s in c]):.2f}",
        )


def show_studies(recipes, cases):
    """`cases` gives the answers for a study, by the heading of their column."""
    studies, found = load_studies(recipes), []
    show("Study", "Rows", "Own columns alone", *cases)
    for name, study in studies.items():
        found.append([answers(study) for answers in cases.values()])
        alone = abs(study.answer(method="local").distance)
        show(name, f"{study.facts['rows']:,}", f"{alone:.1f}", *map(judged, found[-1]))
    show_totals([*zip(*found, strict=True)])


def repeated(runs, **options):
    return lambda study: [study.answer(**options) for _ in range(runs)]


def sums(runs=15):
    """The studies on tidy tables, at ε = 5 through real daemons."""
    cases = {
        "ε = 5": lambda study: study.answers_of_daemons(runs, epsilon=5),
        "ε = 2": repeated(runs, epsilon=2),
        "ε = 1": repeated(runs, epsilon=1),
        "ε = 5, `record`": repeated(runs, epsilon=5, unit="record"),
    }
    show_studies(RECIPES, cases)


def at_each_epsilon(runs):
    """Without noise the runs hardly differ, so two are enough."""
    cases = {f"ε = {epsilon}": repeated(runs, epsilon=epsilon) for epsilon in (5, 2, 1)}
    return {"ε = 10⁶": repeated(2, epsilon=1e6)} | cases


def hard(runs=15):
    show_studies(HARD, at_each_epsilon(runs))


def further(runs=10):
    show_studies(FURTHER, at_each_epsilon(runs))


def show_simulations(makers, runs):
    """Each of the `makers` makes a new table for each run, from a generator."""
    show("Case", "ε = 10⁶", "ε = 5", "ε = 2", "ε = 1")
    for name, make in makers.items():
        cells = [
            [make(np.random.default_rng(seed)).answer(epsilon=epsilon) for seed in range(count)]
            for epsilon, count in ((1e6, 2), (5, runs), (2, runs), (1, runs))
        ]
        show(name, *map(judged, cells))


def untidy(runs=20):
    cases = messy.CASES.items()
    show_simulations(
        {f"{c.__name__}, {loss}": partial(c, loss=loss, rows=12_000) for c, loss in cases}, runs
    )


def adverse(runs=6):
    show_simulations({c.__name__: partial(c, rows=10_000) for c in adversarial.CASES}, runs)


def sketches(runs=20):
    cases = {f"ε = {e}": repeated(runs, method="pride", epsilon=e) for e in (20, 5, 3, 1)}
    show_studies(RECIPES, cases)


def other_data(runs=5):
    """Sums for the first three columns of each FATE guest, which the method was not built on."""
    losses = {
        "motor": "squared",
        "breast": "squared",
        "dvisits": "poisson",
        "default_credit": "logistic",
    }
    studies, found = {name: study for name in losses if (study := fate(name))}, []
    if not studies:
        return
    show("Set", "Rows", "Own columns alone", "ε = 5", "ε = 1")
    for name, study in studies.items():
        loss, answers = losses[name], {None: [], 5: [], 1: []}
        for effect in ("0:x0", "0:x1", "0:x2"):

            def fit(study=study, asked=(("loss", loss), ("effect", effect)), **options):
                return study.result(RunSpec.from_options("study", "y", **dict(asked), **options))

            [pooled] = [
                c for c in fit(method="dual-loco", tau_subs="100%").coefficients if c.is_effect
            ]
            for epsilon, some in answers.items():
                fits = (
                    [fit(epsilon=epsilon) for _ in range(runs)]
                    if epsilon
                    else [fit(method="local")]
                )
                some += [Answer.of(each, pooled.value, pooled.standard_error) for each in fits]
        found.append([answers[5], answers[1]])
        rows = len(study.parties[0].ids)
        show(name, f"{rows:,}", f"{distance(answers[None]):.1f}", *map(cell, found[-1]))
    show_totals([*zip(*found, strict=True)])


def sums_coverage(runs=30):
    """Each cell: the runs called adjusted, and how many of those cover the confounded coefficient.

    The last row has how often all such runs' intervals cover that one, and all five.
    """
    losses = ("squared", "logistic", "poisson", "cox")
    show("Confounder", *losses)
    hits = {loss: [] for loss in losses}
    for shape in ("normal", "binary", "trending", "skewed", "lognormal"):
        cells = []
        for loss in losses:
            options = {"loss": loss, "time": "time" if loss == "cox" else None, "epsilon": 5}
            spec, found = RunSpec.from_options("s", "y", effect="0:x0", **options), []
            for seed in range(runs):
                study, truth = confounded(4000, seed, loss, shape)
                if verdict_of(fit := study.result(spec)) == "adjusted":
                    pairs = zip(fit.coefficients, truth, strict=True)
                    found.append([c.lower <= value <= c.upper for c, value in pairs])
            cells.append(f"{sum(row[0] for row in found)} of {len(found)}")
            hits[loss] += found
        show(shape, *cells)
    show("All", *(f"{np.mean(some, 0)[0]:.0%}; {np.mean(some):.0%}" for some in hits.values()))


TABLES = (sums, hard, further, other_data, untidy, adverse, sums_coverage, sketches)
