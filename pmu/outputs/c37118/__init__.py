"""The C37.118.2 server of one stream, over TCP and UDP."""
