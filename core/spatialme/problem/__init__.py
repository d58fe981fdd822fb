"""A table and a request to a `Problem`: validated arrays, in an order fixed by their contents."""
