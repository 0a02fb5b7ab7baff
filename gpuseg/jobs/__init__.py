"""Files to files: one subject, and a cohort's plan and receipts."""
