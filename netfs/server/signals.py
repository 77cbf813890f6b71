"""Running until SIGTERM or Ctrl-C."""

import logging
import signal
from collections.abc import Awaitable, Callable

import trio

log = logging.getLogger(__name__)

_SIGNALS = (signal.SIGTERM, signal.SIGINT)


async def run_until_signal(serve: Callable[[], Awaitable[None]]) -> None:
    """Cancel `serve` on the first signal. A second one kills the process."""
    with trio.open_signal_receiver(*_SIGNALS) as received:
        async with trio.open_nursery() as nursery:

            async def watch() -> None:
                number = await anext(received)
                log.info("stopping on %s", signal.Signals(number).name)
                for each in _SIGNALS:
                    signal.signal(each, signal.SIG_DFL)
                nursery.cancel_scope.cancel()

            nursery.start_soon(watch)
            await serve()
            nursery.cancel_scope.cancel()
    log.info("stopped")
