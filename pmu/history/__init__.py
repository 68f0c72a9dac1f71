"""What the daemon keeps in its state folder. `docs/history.md` describes the files."""
