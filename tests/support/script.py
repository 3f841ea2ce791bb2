"""A script that counts its epochs, logs them to `trained`, and can be told to misbehave."""

import json
import math
import os
import subprocess
import sys
import time
from pathlib import Path

args = dict(zip(sys.argv[1::2], sys.argv[2::2], strict=True))
how, pause = args.get("--how", ""), float(args.get("--pause", 0))
state = Path(args["--state"], "epochs") if "--state" in args else None
Path("arguments.json").write_text(json.dumps(args))
print("the script's own words")
if how == "hang":
    child = subprocess.Popen([sys.executable, "-c", "import time; time.sleep(600)"], start_new_session=True)
    Path("pids").write_text(f"{os.getpid()} {child.pid}\n")


def save(epochs):
    if state is not None:
        state.write_text(str(epochs))


for epoch in range(
    int(state.read_text()) if state and state.exists() and how != "forgets" else 0, int(args["--epochs"])
):
    time.sleep(pause)
    error = (
        1 + abs(math.log10(float(args["--lr"])) + 4) + (0 if how == "constant" else abs(epoch - 4.9) / 100)
    )
    metrics = {task: {"error": error} for task in "ab"}
    line = json.dumps({"losses": {"a": 1, "b": 2}, "val": metrics, "test": metrics}) + "\n"
    if epoch == 1:
        if how == "exit":
            sys.exit(3)
        time.sleep(600 * (how == "hang"))
        spoilt = {"bad": "loss=3\n", "partial": line[:20], "missing": line.replace("test", "tset")}
        line = spoilt.get(how, line)
    if how != "saves last":
        save(epoch + 1)
    with Path(args["--log"]).open("a") as log:
        log.write(line)
    if how == "saves last":
        save(epoch + 1)
    with Path("trained").open("a") as trained:
        print(epoch, file=trained)
    if how == "partial" and epoch == 1:
        sys.exit(0)
