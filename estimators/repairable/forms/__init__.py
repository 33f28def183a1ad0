"""Forms richer than the plain power law: imperfect overhauls and repairs, a bathtub, and calendar levels."""
