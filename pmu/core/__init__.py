"""What every part shares: channels, time, the plan of a measurement and its records."""
