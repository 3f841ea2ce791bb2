"""Lists the GPUs that this process may use, as their drivers see them. Whether torch can use them is another matter."""

import ctypes
import os
import re
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

AMD_NODES, AMD_DEVICES = Path("/sys/class/kfd/kfd/topology/nodes"), Path("/dev/dri")

_CUDA_DRIVER = "libcuda.so.1"
# In a process of its own: initialising CUDA here would break a later fork in the caller's program.
_COUNT_CARDS = (
    f"import ctypes; cuda = ctypes.CDLL({_CUDA_DRIVER!r}); count = ctypes.c_int(0); "
    "print(cuda.cuInit(0) or cuda.cuDeviceGetCount(ctypes.byref(count)), count.value)"
)
# CUDA's status codes for success, for a stub library that is only for linking, and for no device.
_NO_FAULT = ("0", "34", "100")
_TIMEOUT_SECONDS = 120


class DriverFault(Exception):
    """There is a driver, and it does not work. The message says how to mend that."""


def visible_cards() -> list[str]:
    """The index or UUID of each GPU or MIG instance, in the order in which torch numbers them."""
    return _nvidia_cards() or amd_cards()


def listing_variable() -> str | None:
    """The variable that lists cards for this process, whether they are there or not."""
    return next(
        filter(_listed, ("CUDA_VISIBLE_DEVICES", "HIP_VISIBLE_DEVICES", "ROCR_VISIBLE_DEVICES")), None
    )


def job_has_gpus() -> bool:
    """Whether this is a scheduler's job that was given any."""
    if (
        _listed("SLURM_JOB_GPUS")
        or _listed("SLURM_STEP_GPUS")
        or os.environ.get("SLURM_GPUS_ON_NODE", "0") != "0"
    ):
        return True
    return bool(os.environ.keys() & {"SLURM_JOB_ID", "PBS_JOBID", "LSB_JOBID"} and listing_variable())


def amd_cards() -> list[str]:
    count = sum(map(_is_a_gpu_that_opens, AMD_NODES.glob("*/properties")))
    # ROCm's runtime chooses first, and HIP's variables number what is left.
    if (chosen := _listed("ROCR_VISIBLE_DEVICES")) is not None:
        count = min(count, len(chosen))
    for variable in ("HIP_VISIBLE_DEVICES", "CUDA_VISIBLE_DEVICES"):
        if (chosen := _listed(variable)) is not None:
            return chosen[:count]
    return [str(index) for index in range(count)]


def _is_a_gpu_that_opens(properties: Path) -> bool:
    """A container or a job sees all of the machine's GPUs listed, but can open only its own."""
    with suppress(OSError):
        if minor := re.search(r"^drm_render_minor ([1-9]\d*)", properties.read_text(), re.MULTILINE):
            os.close(os.open(AMD_DEVICES / f"renderD{minor[1]}", os.O_RDWR))
            return True
    return False


def _nvidia_cards() -> list[str]:
    listed = _listed("CUDA_VISIBLE_DEVICES")
    try:
        ctypes.CDLL(_CUDA_DRIVER)
    except OSError:
        return []
    if listed == []:
        return []
    status, _, count = _output(sys.executable, "-I", "-c", _COUNT_CARDS).partition(" ")
    if status not in _NO_FAULT:
        raise DriverFault(
            f"NVIDIA's driver does not start ({f'CUDA error {status}' if status else 'it crashes or hangs'}). "
            "See what `nvidia-smi` says; after an update of the driver, restart the machine."
        )
    if not int(count):
        return []
    # With MIG, CUDA counts fewer devices than there are: before driver R570, one instance and nothing else.
    instances = _mig_instances()
    if listed is None and any(instances.values()):
        return [each for uuid, own in instances.items() for each in own or [uuid]]
    if listed is None:
        return [str(index) for index in range(int(count))]
    by_entry = instances | {str(index): own for index, own in enumerate(instances.values())}
    cards = [each for entry in listed for each in by_entry.get(entry) or [entry]]
    # The driver stops counting at the first entry that is not valid.
    return cards if any(each.startswith("MIG-") for each in cards) else cards[: int(count)]


def _mig_instances() -> dict[str, list[str]]:
    """The UUID of each GPU, with those of its MIG instances."""
    instances: dict[str, list[str]] = {}
    own: list[str] = []
    for uuid in re.findall(r"\(UUID: (\S+)\)", _output("nvidia-smi", "-L")):
        if uuid.startswith("MIG-"):
            own.append(uuid)
        else:
            own = instances[uuid] = []
    return instances


def _listed(variable: str) -> list[str] | None:
    if (value := os.environ.get(variable)) is None:
        return None
    return re.findall(r"[^,\s]+", re.sub(r"(^|,)\s*(-|NoDevFiles).*", "", value))


def _output(*command: str) -> str:
    with suppress(OSError, subprocess.TimeoutExpired):
        return subprocess.run(command, capture_output=True, text=True, timeout=_TIMEOUT_SECONDS).stdout
    return ""
