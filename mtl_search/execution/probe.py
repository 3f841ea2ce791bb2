"""Asks torch whether a device works, by running a small kernel on it in a process of its own."""

import os
import re
import subprocess
import sys
from collections.abc import Mapping

from mtl_search.core.errors import NO_BFLOAT16

_KERNEL = """
import sys
device, precision, *import_path = sys.argv[1:]
sys.path += import_path
import torch
print("PyTorch", torch.__version__, flush=True)
try:
    ones = torch.ones(8, 8, device=device)
    total = (ones @ ones + ones).sum().item()
except Exception as error:
    sys.exit(print("fault:", (str(error).strip() or repr(error)).splitlines()[0]) or 1)
if total != 576:
    sys.exit(print(f"fault: a sum that is 576 came out as {total}") or 1)
if precision == "mixed" and device != "mps" and not torch.cuda.is_bf16_supported(including_emulation=False):
    sys.exit(print("no bfloat16:", torch.cuda.get_device_name()) or 1)
"""
# The first import of torch from a network disk can take minutes.
_TIMEOUT_SECONDS = 600
_FIXES = {
    "too old|insufficient": "Update NVIDIA's driver, or install a PyTorch built for the CUDA that `nvidia-smi` shows.",
    "no kernel image|invalid device function|ARCH_MISMATCH": (
        "This PyTorch has no code for the card. Install a build that has: for an old card, one for an older CUDA."
    ),
    "not compiled with|not linked with": "Install a PyTorch that is built for this GPU.",
    "out of memory|busy or unavailable|ALLOC_FAILED": "Another program holds the card. End it, or wait for it.",
}
_FIX_FOR_ANY = "Check the card and its driver, and that this PyTorch is built for both."


def kernel_fault(
    device: str, environment: Mapping[str, str], *, is_amd: bool, mixed_precision: bool
) -> str | None:
    """Why torch cannot use `device` under these variables, and how to mend that."""
    precision = "mixed" if mixed_precision else "full"
    try:
        done = subprocess.run(
            [sys.executable, "-P", "-c", _KERNEL, device, precision, *map(os.path.abspath, sys.path)],
            env={**os.environ, **environment},
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            errors="replace",
            timeout=_TIMEOUT_SECONDS,
        )
    except subprocess.TimeoutExpired:
        return f"a small kernel has not ended in {_TIMEOUT_SECONDS} s. {_FIX_FOR_ANY}"
    if done.returncode == 0:
        return None
    if card := re.search(r"^no bfloat16: (.*)", done.stdout, re.MULTILINE):
        return NO_BFLOAT16.format(card[1])
    version = re.search(r"^PyTorch .*", done.stdout, re.MULTILINE)
    said = re.findall(r"^fault: (.*)", done.stdout, re.MULTILINE) or done.stderr.strip().splitlines()
    cause = said[-1] if said else f"its process ended with status {done.returncode}"
    fix = next((fix for sign, fix in _FIXES.items() if re.search(sign, cause)), _FIX_FOR_ANY)
    if is_amd and version and "rocm" not in version[0]:
        fix = "The card is AMD's: install a PyTorch that is built for ROCm."
    # Torch's own advice follows its first sentence.
    return f'{version[0] if version else "PyTorch"} says "{cause.partition(". ")[0].rstrip(".")}". {fix}'
