"""Filling the report's template. Jinja2 escapes every name that comes from a file."""

import math

from jinja2 import Environment, PackageLoader, StrictUndefined

from pride_party.owner import display, result_text
from pride_party.owner.report import charts
from pride_party.owner.report.paragraph import methods_text
from pride_party.owner.result_data import effect_rows, rows_of, spec_of, verdict_of
from pride_protocol.choices import Verdict
from pride_protocol.v1.owner_pb2 import RefitResponse

_MOST_OPEN_ROWS = 60
"""The most rows of a table of coefficients that the page shows unfolded."""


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
        warnings=[*fit.warnings, *result.run.notes, *filter(None, [no_validation])],
        refit=result_text.refit_text(fit),
        verdict=result_text.verdict_text(fit),
        is_adjusted=verdict_of(fit) == Verdict.ADJUSTED,
        effects=[result_text.effect_text(result, row) for row in effects],
        effect_notes=result_text.effect_notes(result),
        forest=charts.forest(effects, is_ratio=bool(spec.loss.ratio)),
        people=result_text.people(result),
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
