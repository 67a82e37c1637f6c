"""The statistics, each written once for all solutions."""
