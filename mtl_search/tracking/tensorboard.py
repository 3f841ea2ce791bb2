"""Writes runs as TensorBoard's event files."""

import io
import json
import re
from pathlib import Path

from tensorboard.compat.proto.event_pb2 import Event, SessionLog
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.plugins.hparams.summary_v2 import hparams_pb
from tensorboard.summary.writer.record_writer import RecordWriter

from mtl_search.tracking.stream import EpochReport

_FILE = "events.out.tfevents.{}.mtl-search"
_LONGEST_NAME = 100


class EventFiles:
    """One file for each run. The first write after a resume replaces it, so that a kill doubles no point.

    An open TensorBoard keeps its offset in each file. So a replacement gets a later name, and begins with the event
    on which TensorBoard drops the points that it has. The old file is left empty, as TensorBoard stalls on a
    deleted one.
    """

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._files: dict[str, Path] = {}

    def write(self, reports: list[EpochReport], written: int) -> None:
        first, run = reports[0], reports[0].run
        written = written if run.key in self._files else 0
        events = []
        if not written:
            settings = {
                name: value if isinstance(value, int | float | str) else json.dumps(value)
                for name, value in first.hyperparameters.items()
            }
            described = hparams_pb(settings, trial_id=run.key, start_time_secs=first.time)
            events += [Event(wall_time=first.time, file_version="brain.Event:2")]
            events += [Event(wall_time=first.time, session_log=SessionLog(status=SessionLog.START))]
            events += [Event(wall_time=first.time, summary=Summary.FromString(described.SerializeToString()))]
        for report in reports[written:]:
            values = [Summary.Value(tag=tag, simple_value=value) for tag, value in report.scalars().items()]
            events.append(Event(wall_time=report.time, step=report.epoch, summary=Summary(value=values)))
        content = io.BytesIO()
        for event in events:
            RecordWriter(content).write(event.SerializeToString(deterministic=True))
        name = f"{_plain(run.describe().removeprefix(run.owner))},{run.key[:8]}"
        folder = self._folder / _plain(run.owner) / name
        folder.mkdir(parents=True, exist_ok=True)
        replaced = [] if written else list(folder.glob(_FILE.format("[0-9]*")))
        if not written:
            number = max((int(each.name.split(".")[3]) for each in replaced), default=0) + 1
            self._files[run.key] = folder / _FILE.format(f"{number:010}")
        with self._files[run.key].open("ab") as file:
            file.write(content.getvalue())
        for each in replaced:
            each.write_bytes(b"")


def _plain(text: str) -> str:
    """A safe name for one folder, whatever characters the user's names hold."""
    name = re.sub(r"[^\w.=+,-]", "_", text.strip().replace(" ", ",")).lstrip(".") or "_"
    return name.encode()[:_LONGEST_NAME].decode(errors="ignore")
