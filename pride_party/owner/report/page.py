"""Filling the report's template. Jinja2 escapes every name that comes from a file."""

import math
from base64 import b64encode
from collections.abc import Sequence

from jinja2 import Environment, PackageLoader, StrictUndefined

from pride_party.owner import display, result_text
from pride_party.owner.report import charts, study
from pride_party.owner.report.paragraph import methods_text
from pride_party.owner.result_data import Row, effect_rows, rows_of, spec_of, verdict_of
from pride_party.owner.study_text import warnings_in
from pride_party.owner.tables import TableName, every_analysis, table_of
from pride_protocol.choices import Verdict
from pride_protocol.terminal import csv_text
from pride_protocol.v1.owner_pb2 import RefitResponse

_MOST_OPEN_ROWS = 60
"""The most rows of a table of coefficients that the page shows unfolded."""

_MOST_SAVED_ROWS = 5000
"""The most rows of a table that the page itself offers as CSV."""


def render(found: RefitResponse, no_validation: str = "") -> str:
    """The report's HTML. `no_validation` says why the page has no validation, if it has none."""
    result = found.result
    fit = found.result.fit
    environment = Environment(
        loader=PackageLoader("pride_party.owner.report", "."),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["number"] = _number_text
    spec = spec_of(result)
    template = environment.get_template("report.html")
    page = {
        "run": result.run,
        "spec": spec,
        "matched": result_text.matched_text(result),
        "release": result.release if result.HasField("release") else None,
        "released": result_text.release_text(result),
    }
    if not result.HasField("fit"):
        return template.render(page, fit=None, warnings=result.run.notes)
    effects = effect_rows(result)
    headings, rows = result_text.coefficient_table(result)
    own = result_text.feature_list([coefficient.feature for coefficient in fit.coefficients])
    peers = {peer.name: result_text.peer_text(result, peer) for peer in fit.peers}
    return template.render(
        page,
        fit=fit,
        warnings=[
            *warnings_in(result),
            *result.run.notes,
            *filter(None, [no_validation]),
        ],
        refit=result_text.refit_text(fit),
        verdict=result_text.verdict_text(fit),
        is_adjusted=verdict_of(fit) == Verdict.ADJUSTED,
        effects=[result_text.effect_text(result, row) for row in effects],
        effect_notes=result_text.effect_notes(result),
        forest=charts.forest(effects, is_ratio=bool(spec.loss.ratio)),
        effect_table=study.effect_table(result),
        study_plots=[
            (scale, lines, *charts.study_axis(lines, is_ratio="ratio" in scale.split()[:2]))
            for scale, lines in study.forest_lines(result).items()
        ],
        exposure=spec.question.effect.rpartition(":")[2].partition("=")[0],
        baseline=study.baseline_table(result),
        people=[(spec_of(each).name, result_text.people(each)) for each in every_analysis(result)],
        files={str(name): _csv_address(table_of(result, name)) for name in TableName},
        terms={"This site": own} | peers,
        methods=methods_text(result),
        facts=result_text.fit_facts(result),
        headings=headings,
        rows=rows,
        is_long=len(rows) > _MOST_OPEN_ROWS,
        bars=charts.bars(rows_of(result, fit.coefficients)),
        curve=charts.curve(fit) if fit.path and fit.penalty else None,
        chosen=math.log10(fit.penalty or 1),
        error=display.error_text(found.predictions) if found.HasField("predictions") else "",
    )


def _number_text(value: object) -> str:
    text = f"{value:.4g}".replace("-", "−") if isinstance(value, int | float) else value
    return str(text or "")


def _csv_address(rows: Sequence[Row]) -> str:
    """An address that holds the CSV of these `rows` in itself, unless they are none or too many."""
    if not 0 < len(rows) <= _MOST_SAVED_ROWS:
        return ""
    return f"data:text/csv;charset=utf-8;base64,{b64encode(csv_text(rows).encode()).decode()}"
