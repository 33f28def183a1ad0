"""Where a run goes: its folder, its calendar file and its summary."""
