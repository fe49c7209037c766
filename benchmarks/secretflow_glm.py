"""SecretFlow's SS-GLM on two FATE files. Run it under Python 3.10 with secretflow==1.14.0b0."""

import subprocess
import sys
import time

import numpy as np
import secretflow as sf
from secretflow.data import FedNdarray, PartitionWay
from secretflow.ml.linear.ss_glm import SSGLM

FILES = sys.argv[1:3]
LEVELS = {b"low": 0, b"high": 1}
guest, host = (
    np.loadtxt(
        file, delimiter=",", skiprows=1, converters=lambda cell: float(LEVELS.get(cell, cell))
    )
    for file in FILES
)


def held(**blocks):
    parts = {
        sf.PYU(name): sf.PYU(name)(lambda block=block: block)() for name, block in blocks.items()
    }
    return FedNdarray(parts, PartitionWay.VERTICAL)


PARTIES, me = ("guest", "host"), [*sys.argv, "guest"][3]
other = subprocess.Popen([sys.executable, __file__, *FILES, "host"]) if me == "guest" else None
addresses = [f"127.0.0.1:{port}" for port in range(19401, 19405)]
listeners = {
    p: {"address": a, "listen_addr": a} for p, a in zip(PARTIES, addresses[:2], strict=True)
}
sf.init(
    ray_mode=False, cluster_config={"parties": listeners, "self_party": me}, logging_level="error"
)
nodes = [{"party": p, "address": a} for p, a in zip(PARTIES, addresses[2:], strict=True)]
protocol = {"protocol": "SEMI2K", "field": "FM128", "fxp_fraction_bits": 40}
secure = sf.SPU({"nodes": nodes, "runtime_config": protocol})
x, y = held(guest=guest[:, 2:], host=host[:, 1:]), held(guest=guest[:, 1:2])
started, model = time.perf_counter(), SSGLM(secure)
model.fit_irls(x, y, None, None, 5, "Logit", "Bernoulli", l2_lambda=0.1 * len(guest))
sf.reveal(model.spu_w)
if other:
    print(f"SS-GLM, five IRLS steps: {time.perf_counter() - started:.1f} s", flush=True)
sf.shutdown()
if other:
    other.wait()
