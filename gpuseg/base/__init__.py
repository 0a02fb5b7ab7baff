"""What every layer uses: arrays, checks, errors, defaults and the limit of memory."""
