"""Long studies and timings. None of this is part of the product."""
