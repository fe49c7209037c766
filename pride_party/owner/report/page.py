"""Filling the report's template. Jinja2 escapes every name that comes from a file."""

import math

from jinja2 import Environment, PackageLoader, StrictUndefined

from pride_party.owner import display
from pride_party.owner.report import charts
from pride_protocol.spec import RunSpec
from pride_protocol.v1.owner_pb2 import RefitResponse

_MOST_OPEN_ROWS = 60


def render(found: RefitResponse, gap: str = "") -> str:
    """`gap` says why the page has no validation, if it has none."""
    result, fit = found.result, found.result.fit
    environment = Environment(
        loader=PackageLoader("pride_party.owner.report", "."),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["number"] = lambda value: (
        "" if value is None else f"{value:.4g}".replace("-", "−")
    )
    has_fit, spec = result.HasField("fit"), RunSpec.from_wire(result.run.plan.spec)
    return environment.get_template("report.html").render(
        run=result.run,
        spec=spec,
        fit=fit if has_fit else None,
        adjusted=spec.method.rules.releases,
        release=result.release if result.HasField("release") else None,
        released=display.release_text(result),
        warnings=[*fit.warnings, *result.run.notes, *([gap] if gap and has_fit else [])],
        facts=display.fit_facts(result),
        headings=display.coefficient_headings(result),
        rows=display.coefficient_rows(result),
        is_long=len(fit.coefficients) > _MOST_OPEN_ROWS,
        bars=charts.bars(fit.coefficients) if has_fit else None,
        curve=charts.curve(fit) if fit.path else None,
        chosen=math.log10(fit.penalty) if has_fit else None,
        error=display.error_text(found.predictions) if found.HasField("predictions") else "",
    )
