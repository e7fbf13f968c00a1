"""OpenFlow connections: sockets, TLS, the handshake, and requests closed by a barrier."""
