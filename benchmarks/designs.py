"""Simulated studies that need weights, clusters, strata, delayed entry or an interaction.

The first party has the exposure x, one more column and the outcome. The second has the confounder z
and one more column. Each function gives a study and the options that it needs. The true effect of x
is `TRUTH`.
"""

from dataclasses import replace

import numpy as np
from scipy.special import expit, ndtr, ndtri

from benchmarks.messy import outcome_of, table_of
from pride_lab.study import Study
from pride_party.data.table import Column
from pride_protocol.spec import RunSpec

TRUTH = 0.4


def _study(own, outcome, peer, rows=slice(None)):
    own, outcome, peer = ({k: v[rows] for k, v in each.items()} for each in (own, outcome, peer))
    return Study([table_of(own, outcome), table_of(peer)])


def _columns(random, rows):
    z, other, own = random.normal(size=(3, rows))
    return {"x": random.random(rows) < expit(z - 0.5), "own": own}, {"z": z, "other": other}


def _signal(own, peer):
    return TRUTH * own["x"] + 0.3 * own["own"] + 0.7 * peer["z"] + 0.2 * peer["other"]


def sampled_by_outcome(random, rows, loss="logistic"):
    """The exposed with a high response are sampled most often, and so are those with a high z."""
    own, peer = _columns(random, 3 * rows)
    outcome = outcome_of(random, loss, _signal(own, peer))
    is_high = outcome["y"] > outcome["y"].mean()
    probability = expit(-1.4 + 1.5 * own["x"] * is_high + 0.5 * is_high + 0.4 * peer["z"])
    outcome["w"] = 1 / probability
    is_sampled = random.random(3 * rows) < probability
    return _study(own, outcome, peer, is_sampled), {"loss": loss, "weights": "w"}


def clustered(random, rows, loss="squared", likeness=0.5):
    """Each of 100 practices has its own habit of exposure and its own outcomes.

    `likeness` is the share of the confounder's variance that lies between the practices.
    """
    practice = random.integers(100, size=rows)
    own, peer = _columns(random, rows)
    of_z, habit, shock = random.normal(size=(3, 100))[:, practice]
    peer["z"] = np.sqrt(likeness) * of_z + np.sqrt(1 - likeness) * peer["z"]
    own["x"] = random.random(rows) < expit(peer["z"] + 2 * habit)
    # Under a ratio, a random effect would shrink the marginal one. So the errors are tied.
    errors = ndtr(0.5 * shock + np.sqrt(0.75) * random.normal(size=rows))
    signal = _signal(own, peer)
    y = signal + ndtri(errors) if loss == "squared" else (errors < expit(signal - 1)) * 1.0
    return _study(own, {"y": y, "practice": practice * 1.0}, peer), {
        "loss": loss,
        "cluster": "practice",
    }


def stratified(random, rows, centres=6):
    """Centres differ in their hazard, their use of the exposure and their patients."""
    centre = random.integers(centres, size=rows)
    level = np.linspace(-1, 1, centres)[centre]
    own, peer = _columns(random, rows)
    peer["z"] += np.cos(2.0 * centre)
    own["x"] = random.random(rows) < expit(peer["z"] + 1.5 * level - 0.5)
    event = random.exponential(2 * np.exp(-_signal(own, peer) - level)) ** (1 + level / 2)
    censoring = random.uniform(0, 3, rows)
    outcome = {
        "y": (event < censoring) * 1.0,
        "time": np.minimum(event, censoring),
        "centre": centre * 1.0,
    }
    return _study(own, outcome, peer), {"loss": "cox", "strata": "centre"}


def entering_late(random, rows):
    """The exposed enter later, and whoever has had the event by then is never seen."""
    own, peer = _columns(random, 3 * rows // 2)
    event = random.exponential(3 * np.exp(-_signal(own, peer)))
    entry = random.uniform(0, 1, len(event)) * (1 + own["x"])
    censoring = entry + random.uniform(0, 3, len(event))
    outcome = {"y": (event < censoring) * 1.0, "time": np.minimum(event, censoring), "start": entry}
    return _study(own, outcome, peer, event > entry), {"loss": "cox", "entry": "start"}


def modified(random, rows, loss, by_own=0.0, by_peer=0.0):
    """The effect changes by so much with the own `sex`, and from the peer's first `stage` on."""
    own, peer = _columns(random, rows)
    own["sex"] = random.random(rows) < expit(0.5 * peer["z"])
    stage = np.digitize(peer["z"] + 2 * random.normal(size=rows), [-1, 1])
    change = by_own * (own["sex"] - 0.5) + by_peer * (stage - 1)
    signal = _signal(own, peer) + 0.2 * own["sex"] + 0.2 * stage + change * own["x"]
    study = _study(own, outcome_of(random, loss, signal), peer | {"stage": stage})
    holder, registry = study.parties
    columns = (*registry.columns[:-1], Column("stage", ("I", "II", "III")))
    options = {"loss": loss, "by": ["sex", "1:stage"]}
    return Study([holder, replace(registry, columns=columns)]), options


def spec_of(options, **further):
    time = "time" if options["loss"] == "cox" else None
    return RunSpec.from_options("s", "y", effect="x", time=time, **options | further)
