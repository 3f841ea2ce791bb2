"""Something that a reader should know before trusting a search's numbers."""

from typing import NamedTuple


class Finding(NamedTuple):
    """`code` is stable. `subject` names a method or a baseline, or is empty. The other two are sentences."""

    code: str
    subject: str
    evidence: str
    fix: str

    def with_code(self) -> str:
        return f"{self} [{self.code}]"

    def __str__(self) -> str:
        return f"{self.subject}{': ' if self.subject else ''}{self.evidence} {self.fix}".rstrip()
