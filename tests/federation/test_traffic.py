"""What the coordinator and a peer see of a party, from recordings of the real traffic."""

import hashlib
import struct

import numpy as np
import pytest

from pride_protocol.v1 import coordinator_pb2, peer_pb2
from pride_protocol.v1.run_pb2 import RUN_STATE_DONE
from tests.harness import ALL_METHODS, Network, confounded, write_csv
from tests.recorder import read_recording

ROWS = 60
IDS = [f"patient-{number:05d}" for number in range(ROWS + 5)]
NAMES = [f"secret_feature_{j}" for j in range(6)]
(CLINIC, LAB), RESPONSE = confounded(ROWS + 5, (6, 6))
CELLS = {"same": LAB[3, 2], "huge": 1e300, "gone": np.nan, "tied": LAB[4, 2]}


@pytest.fixture(scope="module")
def network(tmp_path_factory):
    """Each data set differs from "same" in one cell at the lab."""
    with Network(tmp_path_factory.mktemp("traffic")) as network:
        folder = network.folder
        clinic = write_csv(folder / "c.csv", IDS[:ROWS], CLINIC[:ROWS], NAMES, y=RESPONSE[:ROWS])
        network.add(
            "clinic",
            {key: {"file": clinic, "responses": ["y"], "methods": ALL_METHODS} for key in CELLS},
        )
        datasets = {}
        for key, cell in CELLS.items():
            table = LAB.copy()
            table[3, 2] = cell
            path = write_csv(folder / f"{key}.csv", IDS, table, NAMES, y=RESPONSE)
            datasets[key] = {"file": path, "responses": ["y"], "methods": ALL_METHODS}
        network.add("lab", datasets)
        network.start("coordinator", "clinic", "lab", recorded=True)
        yield network


def recorded_run(network, dataset, method="pride"):
    """Each has a whole match of its own."""
    for kept in list(network.folder.rglob("match-*")):
        kept.unlink()
    for name in network.processes:
        network.recording(name).write_text("")
    status = network.run(dataset, epsilon=1, tau_subs="4", method=method)
    assert status.state == RUN_STATE_DONE
    return status, {name: read_recording(network.recording(name)) for name in network.processes}


def forms_of(numbers):
    """As a double, as a float and as text."""
    return [f for v in numbers for f in (struct.pack("<d", v), struct.pack("<f", v), b"%.6f" % v)]


def test_the_coordinator_sees_no_id_cell_feature_name_sketch_or_coefficient(network):
    status, traffic = recorded_run(network, "same")
    seen = (
        b"".join(data for _, _, data in traffic["coordinator"])
        + network.log("coordinator").encode()
    )
    assert {method for method, _, _ in traffic["coordinator"]} == {
        "Connect",
        "StartRun",
        "WatchRun",
    }
    assert status.plan.run_id.encode() in seen

    results = [network.result(name, status) for name in ("clinic", "lab")]
    coefficients = [
        v for r in results for c in r.fit.coefficients for v in (c.value, c.standardized)
    ]
    with network.store("lab") as store:
        sketch = store.sent(status.plan.run_id).path.read_bytes()
    pieces = [sketch[start : start + 8] for start in range(0, len(sketch) - 4, 4)]
    numbers = forms_of([*CLINIC.flat, *LAB.flat, *RESPONSE, *coefficients])
    texts = [text.encode() for text in [*IDS, *NAMES]]
    # Four bytes could turn up by chance in a certificate, but not four bytes of many numbers.
    assert sum(form in seen for form in numbers if len(form) == 4) <= 2
    assert not [form for form in [*numbers, *texts, *pieces] if len(form) > 4 and form in seen]

    # The same search does find them where they are meant to be.
    at_lab = b"".join(data for _, _, data in read_recording(network.recording("lab")))
    assert all(piece in at_lab for piece in pieces)
    assert NAMES[0].encode() in at_lab
    assert struct.pack("<d", coefficients[-1]) in at_lab


def test_no_id_or_plain_hash_of_one_reaches_a_peer(network):
    _, traffic = recorded_run(network, "same")
    seen = b"".join(data for name in ("clinic", "lab") for _, _, data in traffic[name])
    assert sum(len(data) for m, _, data in traffic["clinic"] if m == "Match") > 32 * ROWS * 3
    for person in map(str.encode, IDS):
        hashes = [hashlib.new(kind, person).digest()[:16] for kind in ("sha256", "blake2b", "md5")]
        hashes.append(hashlib.blake2b(person, digest_size=32).digest())
        assert not [form for form in [person, *hashes] if form in seen]


def view(network, dataset, release):
    """All that the coordinator and the peer get, but the random bytes, the ID and the name."""
    status, traffic = recorded_run(network, dataset, release)
    reports = []
    for method, direction, data in traffic["coordinator"]:
        if (method, direction) == ("Connect", "in"):
            request = coordinator_pb2.ConnectRequest.FromString(data)
            report = getattr(request, request.WhichOneof("body"))
            report.ClearField("run_id")
            reports.append(str(report))
    headers = []
    for method, direction, data in traffic["lab"]:
        if (method, direction) == ("FetchSketch", "out"):
            part = peer_pb2.FetchSketchResponse.FromString(data).part
            if part.HasField("header"):
                part.header.ClearField("sha256")
                headers.append(str(part.header))
    sizes = {  # A health watch runs beside a call, and a short call can end before it arrives.
        name: sorted((m, way, len(data)) for m, way, data in traffic[name] if m != "Watch")
        for name in ("clinic", "lab")
    }
    assert len(reports) == 2 * (5 + 1)  # From each party, one for each round and for its release.
    assert len(headers) == 1
    return status.state, sorted(reports), headers, sizes


@pytest.mark.parametrize("method", ["pride", "kernel"])
def test_neighbouring_tables_look_the_same_but_for_the_sketchs_values(network, method):
    same, *neighbours = [view(network, dataset, method) for dataset in CELLS]
    assert neighbours == [same] * 3


def test_logs_hold_no_id_or_feature_name(network):
    status, _ = recorded_run(network, "huge")
    logs = "".join(network.log(name) for name in network.processes)
    assert status.plan.run_id in logs
    assert "patient" not in logs
    assert "secret" not in logs
