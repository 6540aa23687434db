"""Services that know nothing of statistics: files, limits, seeds, processes and progress."""
