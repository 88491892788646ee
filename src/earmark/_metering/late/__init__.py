"""Work that is billed later: background responses and batches."""
