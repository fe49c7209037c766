"""Fitting on a run's stored sketches. It costs nothing and calls nobody."""

from dataclasses import replace
from functools import partial

from pride_party.analysis.solving import response_for, solve
from pride_party.runs.restoring import load_cohort, load_received
from pride_party.site.site import Site
from pride_protocol.errors import PrideError
from pride_protocol.plan import Plan
from pride_protocol.spec import RunSpec
from pride_protocol.v1 import owner_pb2 as wire
from pride_protocol.v1 import run_pb2


async def refit(
    site: Site, original: wire.GetCoefficientsResponse, request: wire.RefitRequest
) -> wire.RefitResponse:
    """The `original` run's result with a new fit, under the changes that the `request` asks for."""
    plan = Plan.from_wire(original.run.plan)
    if (me := plan.member(site.name)) is None or not me.holds_response:
        raise PrideError(
            f"This party did not hold the response in run {plan.run_id}, so it received no sketch "
            "and has nothing to fit. Ask for a run with one of its own responses."
        )
    spec = _changed(plan.spec, request)
    dataset = site.policy.read().datasets.get(spec.dataset)
    if dataset is None or spec.response not in dataset.responses:
        raise PrideError(
            f'"{spec.response}" is not a response of the data set "{spec.dataset}". Add it to '
            "`responses`."
        )
    shared = (await load_cohort(site, plan, dataset)).table
    response = response_for(shared, spec, dataset)
    received = await load_received(site.store, plan, me)
    fit, predictions = await site.solves.in_thread(
        partial(solve, shared, response, received, spec, predict=request.predict)
    )
    reply = wire.RefitResponse(result=original, predictions=predictions)
    reply.result.fit.CopyFrom(fit)
    reply.result.run.plan.spec.CopyFrom(spec.to_wire())
    return reply


async def solve_again(site: Site, run: wire.SiteRun) -> wire.Fit:
    """The run's own fit, for a solve that failed or was cut short."""
    reply = await refit(site, wire.GetCoefficientsResponse(run=run), wire.RefitRequest())
    return reply.result.fit


def _changed(spec: RunSpec, request: wire.RefitRequest) -> RunSpec:
    message = spec.to_wire()
    message.MergeFrom(
        run_pb2.RunSpec(loss=request.loss, response=request.response, solver=request.solver)
    )
    changed = RunSpec.from_wire(message)
    if choice := request.WhichOneof("choice"):
        return replace(changed, penalty=request.penalty if choice == "penalty" else None)
    return changed
