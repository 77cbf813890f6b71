"""What drives the client's coroutines: blocking sockets, asyncio or trio."""
