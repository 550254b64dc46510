"""The time in which a stroke at one place may have gone unnoticed."""

from collections.abc import Iterable
from typing import NamedTuple

_MOST_SPANS = 16
_NOT_EXAMINED = "central is still checking that nothing struck here while it could not see"


class UnseenSpan(NamedTuple):
    start_ns: int
    end_ns: int
    reason: str = ""  # why a stroke at its end cannot be ruled out; empty until it has been examined


class UnseenTime:
    """All time is unseen until it has been seen, or until evidence rules a stroke out."""

    def __init__(self, judged_ns: int = 0, spans: Iterable[UnseenSpan] = ()) -> None:
        self.judged_ns = judged_ns  # before this, all is accounted for but the spans
        self.spans = sorted(spans)

    @property
    def latest(self) -> UnseenSpan:
        """It alone sets the time of the all-clear."""
        return self.spans[-1] if self.spans else UnseenSpan(0, 0)

    @property
    def reason(self) -> str:
        return self.latest.reason or _NOT_EXAMINED

    def see(self, from_ns: int, until_ns: int) -> None:
        """The place was in view for this span. What lies between it and the last one was not."""
        if from_ns > self.judged_ns:
            if self.spans and self.latest.end_ns == self.judged_ns:
                self.judged_ns = self.spans.pop().start_ns
            self.spans.append(UnseenSpan(self.judged_ns, from_ns))
        if len(self.spans) > _MOST_SPANS:
            self.spans[:2] = [self.spans[1]._replace(start_ns=self.spans[0].start_ns)]
        self.judged_ns = max(self.judged_ns, until_ns)

    def shorten(self, end_ns: int, reason: str = "") -> None:
        """Nothing struck in the latest span after this time."""
        start_ns = self.spans.pop().start_ns
        if end_ns > start_ns:
            self.spans.append(UnseenSpan(start_ns, end_ns, reason))

    def examine_again(self) -> None:
        if self.spans:
            self.spans[-1] = self.latest._replace(reason="")
