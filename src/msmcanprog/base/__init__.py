"""What every other folder uses: errors, array types, long runs, safe writing, and what all results share."""
