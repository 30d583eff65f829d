"""What every layer uses: errors, progress, files, hashes and a little maths."""
