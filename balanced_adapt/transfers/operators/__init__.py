"""What every strategy shares: the call, corrections, levels and adjoints."""
