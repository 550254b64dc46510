"""Passing chosen stations' batches on to other centrals."""
