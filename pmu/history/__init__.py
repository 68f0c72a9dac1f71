"""What the daemon keeps in its state folder. `docs/reference/history.md` describes the files."""
