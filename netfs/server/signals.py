"""Running until SIGTERM or Ctrl-C."""

import logging
import signal
from collections.abc import Awaitable, Callable

import trio

log = logging.getLogger(__name__)

_SIGNALS = (signal.SIGTERM, signal.SIGINT)


async def run_until_signal(
    serve: Callable[[], Awaitable[None]], drain: Callable[[], Awaitable[None]]
) -> None:
    """On the first signal, `drain` and then cancel `serve`. A second one kills."""
    with trio.open_signal_receiver(*_SIGNALS) as received:
        async with trio.open_nursery() as nursery:

            async def watch() -> None:
                number = await anext(received)
                log.info("stopping on %s", signal.Signals(number).name)
                for each in _SIGNALS:
                    signal.signal(each, signal.SIG_DFL)
                await drain()
                nursery.cancel_scope.cancel()

            nursery.start_soon(watch)
            await serve()
            nursery.cancel_scope.cancel()
    log.info("stopped")
