"""Where live results go: C37.118, ZeroMQ, HTTP, the terminal and systemd."""
