"""Which antennas, subbands and samples are left out, and why."""
