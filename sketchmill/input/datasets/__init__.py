"""A dataset joins the readers to an engine, so that a job can make passes over its input."""
