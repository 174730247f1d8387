"""What every part passes around: readings, scans, estimates, errors and limits. It imports nothing else."""
