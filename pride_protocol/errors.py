"""The errors that users see, and the catalogue of failures that cross the wire."""

import json

from pride_protocol.hiding import MOST_IDS, bytes_text
from pride_protocol.shapes import MOST_SUMS_FEATURES
from pride_protocol.v1 import run_pb2 as wire


class PrideError(Exception):
    """A failure whose message names the cause and the next step."""


class UsageError(PrideError):
    """An argument that no federation could accept."""


class RoundError(PrideError):
    """A party's failure to finish a round.

    The `detail` stays at the site. All else goes to the coordinator, in the fields of `Failure`.
    """

    def __init__(
        self,
        code: wire.ErrorCode.ValueType,
        detail: str,
        peer: str = "",
        limit: wire.Limit.ValueType = wire.LIMIT_UNSPECIFIED,
        analysis: int = 0,
        option: str = "",
        size: float = 0,
    ) -> None:
        super().__init__(detail)
        self.code = code
        self.peer = peer
        self.limit = limit
        self.analysis = analysis
        self.option = option
        self.size = size


_ASK = "Its owner sees the details with: pride-party runs"
"""The closing sentence for a failure whose details stay at the site."""

_OUTCOME_FIELDS = ("response", "time", "exposure", "entry", "strata", "weights", "cluster")
"""The fields of `RunSpec` that name a listed response."""

_MESSAGES_BY_CODE = {
    wire.ERROR_CODE_INVALID_PLAN: f"{{party}} found the run's parameters invalid. {_ASK}",
    wire.ERROR_CODE_UNKNOWN_DATASET: '{party} does not offer a data set named "{dataset}". '
    "See what each party offers with: pride-coordinator parties",
    wire.ERROR_CODE_RESPONSE_NOT_LISTED: '{party} does not list "{outcome}" as a response of '
    '"{dataset}". Its owner can add it to `responses` in the party\'s configuration.',
    wire.ERROR_CODE_METHOD_NOT_ALLOWED: '{party} does not allow {method} on "{dataset}". '
    "Choose another --method, or ask its owner to add this one to `methods`.",
    wire.ERROR_CODE_OVER_BUDGET: '{party} cannot afford this run from the privacy budget of "'
    f'{{dataset}}". Try a smaller --epsilon. {_ASK}',
    wire.ERROR_CODE_UNIT_NOT_ALLOWED: '{party} does not allow this unit on "{dataset}". '
    "Choose another --unit, or ask its owner to add this one to `units`.",
    wire.ERROR_CODE_EPSILON_TOO_LARGE: "This run costs more than {party} allows for one run. "
    f"Try a smaller --epsilon or --delta. {_ASK}",
    wire.ERROR_CODE_PEER_NOT_ALLOWED: '{party} does not allow {peer} as a peer on "{dataset}", or '
    "has pinned another key for it. Leave one out with --parties, or ask the owner of {party} "
    "to change `peers`.",
    wire.ERROR_CODE_RANGES_NOT_DECLARED: "--unit record needs a declared range for every numeric "
    'feature, and {party} lacks some. Ask its owner to add `ranges` to "{dataset}".',
    wire.ERROR_CODE_DECLINED: "The owner of {party} declined the run, or did not approve it in "
    "time. Ask them what they would accept.",
    wire.ERROR_CODE_NOT_READY: f'The data set "{{dataset}}" at {{party}} is not ready. {_ASK}',
    wire.ERROR_CODE_TOO_FEW_ROWS: "The parties share too few IDs for {party}. "
    f"Check that their ID columns hold the same kind of ID. {_ASK}",
    wire.ERROR_CODE_ID_RULES_DIFFER: "The parties compare IDs in different ways. Their owners must "
    "agree on `ignore_id_case` and `ignore_id_zeros`.",
    wire.ERROR_CODE_RESPONSES_DIFFER: 'The holders of "{response}" have different values '
    "for it. Bring their files in line, or list it as a response at one site only.",
    wire.ERROR_CODE_OFFLINE: "{party} is offline. Ask its owner to start `pride-party serve`, "
    "or name the other parties with --parties.",
    wire.ERROR_CODE_PEER_UNREACHABLE: "{party} cannot reach {peer}. Have both owners run "
    "`pride-party check`, which tests the addresses, the firewalls, the proxy and the relay.",
    wire.ERROR_CODE_BAD_PEER: f"{{party}} got an answer from {{peer}} that it cannot use. {_ASK}",
    wire.ERROR_CODE_COORDINATOR_STOPPED: "The coordinator stopped during the run. "
    "Start it again, and the run goes on.",
    wire.ERROR_CODE_STORAGE: f"{{party}} cannot use its disk, which may be full. {_ASK}",
    wire.ERROR_CODE_TIMED_OUT: f"The run stood still at {{party}} for too long. {_ASK}",
    wire.ERROR_CODE_REMOVED: "{party} was removed from the federation. Start a run without it.",
    wire.ERROR_CODE_UNKNOWN_COLUMN: "{party} offers no column for one of the names in {question}. "
    f"Ask its owner for the right one. {_ASK}",
    wire.ERROR_CODE_UNSUITABLE_TERM: "At {party}, a part of {question} does not suit its column, "
    f"as log() does not suit a category, or has too many features. {_ASK}",
    wire.ERROR_CODE_RELEASED_TWICE: "{party} would release a column twice under {question}. Name "
    "each column once, and let no patterns overlap.",
    wire.ERROR_CODE_SCHEMA_NOT_SHARED: "{party} does not share its schema, which a pattern in its "
    "--terms needs, and so does choosing one of its columns for --effect, --by or a further "
    "analysis. Do without that, or ask its owner to set `share_schema = true`.",
    wire.ERROR_CODE_UNKNOWN_EFFECT: 'No party can give the effect of "{effect}". Correct --effect. '
    "It must be among the terms of a holder of the response, or of a party that sets "
    "`share_schema` and releases all its terms uncompressed.",
    wire.ERROR_CODE_TOO_WIDE: f"{{party}} has more than {MOST_SUMS_FEATURES} features in this run, "
    "which is the most for --method sums. Choose fewer with --terms, or use --method kernel or "
    f"pride. Subgroups and further analyses count too. {_ASK}",
}
"""The template of the message for each error code, which `explain` fills in."""

_MESSAGES_BY_LIMIT = {
    wire.LIMIT_MIN_EPSILON: "This run costs less than the least that {party} allows for one run. "
    f"Try a larger --epsilon. {_ASK}",
    wire.LIMIT_MAX_PEER_IDS: "A party's list of IDs is longer than {party} allows. Shorten it, or "
    "ask the owner of {party} to raise `max_peer_ids`.",
    wire.LIMIT_MAX_MATCHES: '{party} has matched the IDs of "{dataset}" with {peer} as often as it '
    "allows. Refit an earlier run, or ask the owner of {party} to raise `max_matches`.",
    wire.LIMIT_LEDGER_BEHIND: "The ledger of {party} lacks releases that it has made, as after a "
    "backup is restored. Ask its owner to run: pride-party budget --recover",
    wire.LIMIT_RELEASE_LOST: "{party} no longer has what it released in this run, as after a "
    "backup is restored, and never releases twice for one run. Start a new run.",
    wire.LIMIT_ATTEMPTS: "{party} has tried this round as often as it allows. Have the owners run "
    "`pride-party check`. Any further attempt needs the approval of the owner of {party}.",
    wire.LIMIT_OWNER: "The owner of {party} declined the run. Ask them what they would accept.",
    wire.LIMIT_NO_ANSWER: "Nobody at {party} answered the request in time. It was not declined. "
    "Remind its owner, and ask again.",
    wire.LIMIT_HIDE_MEMBERS: "{party} takes part only in runs that hide which people it has. Add "
    "--hide-members {party}.",
    wire.LIMIT_SERVE_HIDDEN_PEERS: "{party} takes no part in runs that hide a peer's members. Ask "
    'its owner to set `serve_hidden_peers = true` for "{dataset}".',
    wire.LIMIT_HIDDEN_LIST: f"The list of {{party}} has over {MOST_IDS:,} IDs with any padding, "
    "which is the most for a run with hidden members. It would take about {size}. Ask its owner "
    "to offer a part that everyone knows of, such as one region or some years of birth.",
    wire.LIMIT_HIDDEN_RELEASE: "To release with its members hidden, {party} needs `pad_to`, and a "
    f"value in `absent` for each released column. {_ASK}",
    wire.LIMIT_PUBLIC: '"{dataset}" is `public` at {party}, so it would be sent without noise. A '
    "run with hidden members takes no such release. Ask its owner to switch that off.",
}
"""The template for a failure that names a party's limit. It replaces that of the error code."""


def code_name(code: wire.ErrorCode.ValueType) -> str:
    """An error code as the docs spell it. An unknown code, from a newer party, is "internal"."""
    known = code if code in wire.ErrorCode.values() else wire.ERROR_CODE_INTERNAL
    return wire.ErrorCode.Name(known).removeprefix("ERROR_CODE_").lower()


def limit_name(limit: wire.Limit.ValueType) -> str | None:
    """A limit as the docs spell it, or None if there is none or it is from a newer party."""
    is_known = limit and limit in wire.Limit.values()
    return wire.Limit.Name(limit).removeprefix("LIMIT_").lower() if is_known else None


def _method_name(number: wire.Method.ValueType) -> str:
    known = number if number in wire.Method.values() else wire.METHOD_UNSPECIFIED
    return wire.Method.Name(known).removeprefix("METHOD_").lower().replace("_", "-")


def explain(failure: wire.Failure, spec: wire.RunSpec) -> str:
    """Put a failure into words, using nothing but the failure and the run's parameters."""
    template = _MESSAGES_BY_CODE.get(failure.code, f"{{party}} had an internal error. {_ASK}")
    if is_further := 0 < failure.analysis <= len(spec.also):
        spec = spec.also[failure.analysis - 1]
    asked = {
        "terms": spec.terms.get(failure.party),
        "where": spec.where.get(failure.party),
        "by": ", ".join(spec.by),
    }
    outcome = {name: getattr(spec, name) for name in _OUTCOME_FIELDS}
    if asked.get(failure.option):
        asked = {failure.option: asked[failure.option]}
    if outcome.get(failure.option):
        outcome = {failure.option: outcome[failure.option]}
    message = _MESSAGES_BY_LIMIT.get(failure.limit, template).format(
        party=failure.party,
        peer=failure.peer,
        dataset=spec.dataset,
        response=spec.response,
        outcome='" or "'.join(filter(None, outcome.values())),
        effect=spec.effect,
        size=bytes_text(failure.bytes),
        method=_method_name(spec.method_with_needs or spec.method),
        question=" or ".join(f"--{key} {text[:200]!r}" for key, text in asked.items() if text),
    )
    return in_analysis(spec.name) * is_further + message


def in_analysis(name: str) -> str:
    """The start of a message on the analysis with this `name`. It is empty for the main one."""
    return name and f"In the analysis {json.dumps(name[:80], ensure_ascii=False)}: "
