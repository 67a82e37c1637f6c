"""What every package needs: errors, argument checks, types, memory, threads and progress."""
