"""Many sources that share one motion: following them, judging each, and finding more."""
