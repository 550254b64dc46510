"""Work that may take seconds is given to an executor. Only a live central needs that to be another thread."""

from collections.abc import Callable
from concurrent.futures import Executor, Future
from typing import Any, TypeVar

_Result = TypeVar("_Result")


class _AtOnce(Executor):
    def submit(self, job: Callable[..., _Result], /, *arguments: Any, **options: Any) -> Future[_Result]:
        done: Future[_Result] = Future()
        done.set_result(job(*arguments, **options))
        return done


AT_ONCE = _AtOnce()  # which keeps results the same from run to run
