"""The summarize job, with the plan of its report."""
