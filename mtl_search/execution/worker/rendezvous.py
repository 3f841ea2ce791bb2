"""Lets the processes of a run on several devices find each other, and not those of the run beside it."""

import os
import socket

from mtl_search.execution.devices import DEVICES_PER_RUN


def prepare_rendezvous() -> None:
    """Set what `init_process_group` reads, and as PET_* the defaults of torchrun's flags."""
    processes = os.environ.get(DEVICES_PER_RUN, "1")
    if processes == "1":
        return
    with socket.create_server(("127.0.0.1", 0)) as free:
        address, port = map(str, free.getsockname())
    for prefix in ("", "PET_"):
        os.environ.update({f"{prefix}MASTER_ADDR": address, f"{prefix}MASTER_PORT": port})
    os.environ["PET_NPROC_PER_NODE"] = processes
