"""Which language when: turns are found in short windows, and their languages are named from long audio."""
