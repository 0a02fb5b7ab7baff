"""Many subjects: lists and BIDS folders, receipts, locks, workers, the cohort's table and page."""
