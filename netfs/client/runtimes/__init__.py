"""What drives the client's coroutines: blocking sockets, or trio."""
