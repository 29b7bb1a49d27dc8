"""What every stage uses: collective errors, options, paths and progress."""
