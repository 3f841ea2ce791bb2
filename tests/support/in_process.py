"""An executor for searches and checks inside the test's own process."""

from mtl_search.execution.executor import Worker
from mtl_search.execution.worker.problem import LoadedProblem
from mtl_search.execution.worker.segment import train_segment


class InProcess:
    """An executor with no worker process, as each would take seconds to import torch."""

    def __init__(self, source, *_):
        self.problem, self.events = LoadedProblem(source), []

    def describe(self):
        return self.problem.describe()

    def workers(self):
        return [Worker("test")]

    def free_workers(self):
        return [] if self.events else self.workers()

    def submit(self, segment, worker=None):
        options = {"worker": "test", "device": "cpu", "report": self.events.append, "should_pause": bool}
        self.events.append(train_segment(segment, self.problem, **options))

    def poll(self, timeout):
        events, self.events = self.events, []
        return events

    def close(self):
        pass
